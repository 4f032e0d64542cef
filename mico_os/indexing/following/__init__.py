"""Keeps a copy equal to an index that others write to.

`source_changes.py` searches the shards that have changed for new sequence numbers. A count that falls short shows
deletes, and a new history id a restore. `ledger.py` keeps each document's number on local disk, and an id whose number
has changed is *pending*. `mirror.py` reads those from the source and writes what differs. `follower.py` drives them.
"""
