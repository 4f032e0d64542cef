"""Measures the load on each shard, and gives the hot ones more replicas."""
