"""Keeps a copy equal to an index that others write to."""
