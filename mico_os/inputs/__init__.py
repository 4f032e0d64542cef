"""Files, indices and iterables, read into documents and links."""
