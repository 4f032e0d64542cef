"""Generations, bulk loading and live writes."""
