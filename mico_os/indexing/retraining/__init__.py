"""Trains a live name again, and compares the old model with the new."""
