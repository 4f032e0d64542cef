"""The searches that an application made, from whatever file recorded them."""
