"""Reads a search body of the query DSL, without knowing any index."""
