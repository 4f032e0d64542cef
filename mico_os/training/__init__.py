"""Learning which documents belong together."""
