"""Pages through the proxy. The shards may answer a first page; the source answers every later one, less its hits.

The source is the one ranking that is always at hand, so no change of hands can come between two later pages.
"""
