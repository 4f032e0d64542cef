"""What long work needs, whatever it is: all cores, bounded memory, and a report of its progress."""
