"""Creating indices, and keeping their settings and mappings alike."""
