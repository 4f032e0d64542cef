"""One protocol, and the two engines behind it."""
