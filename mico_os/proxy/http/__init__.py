"""HTTP/1.1 in both directions, on asyncio's transports and the llhttp parser.

A proxy needs what general servers and clients hide: the target's own bytes, the body of a request that offers an
upgrade, and word of a caller who hangs up. Their layers also cost as much CPU as routing a search does.
"""
