"""Analysis, vocabulary and term statistics."""
