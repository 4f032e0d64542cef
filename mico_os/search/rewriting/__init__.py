"""Changes that a body needs before it is compiled, because it was written for an ordinary index."""
