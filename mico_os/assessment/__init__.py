"""`assess`: whether the proxy would pay for an index, on its own traffic."""
