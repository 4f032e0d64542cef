"""Request planning, score correction and the clients."""
