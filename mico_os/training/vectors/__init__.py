"""Training on vectors: their neighbours, their router, and its calibration. Importing any of it imports faiss."""
