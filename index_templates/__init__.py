"""The settings and mappings of the indices that mico-os creates."""
