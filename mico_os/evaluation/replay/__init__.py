"""Sends the same searches to a live name and to a peer, and measures what each keeps and costs."""
