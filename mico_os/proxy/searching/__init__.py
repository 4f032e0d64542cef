"""A search that the shards may answer: its request, who asks, its response, and how well it did."""
