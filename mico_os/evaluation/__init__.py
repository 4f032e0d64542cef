"""Coverage, cost, drift and the report."""
