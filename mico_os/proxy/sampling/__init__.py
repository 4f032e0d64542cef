"""How the proxy measures itself against the source, and learns from its traffic."""
