"""HTTP in and out: `mico-os serve`, between an application and its cluster."""
