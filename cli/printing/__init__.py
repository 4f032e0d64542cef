"""Printing to the terminal, and writing reports."""
