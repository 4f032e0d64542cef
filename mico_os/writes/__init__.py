"""Upserts, updates and deletes. The journal (`generations/journal/`) puts their batches in one order. A batch:

1. reads the journal's end, and waits while another batch holds its ids or a handover is under way (`turns.py`);
2. reads the documents where they are, merges updates, and asks the model where they belong (`shard_writer.py`);
3. appends an *opening*, with the ids, their shards, its version, and the terms that it brings (`term_changes.py`).
   An id that another batch has touched since step 1 is left for the next round;
4. writes with that version, and then deletes the old copy of each document that moved;
5. appends a *closing*, with the ids that took effect. Whoever has waited too long does that instead (`closing.py`).

What it keeps true:

- At most one open batch holds an id, by steps 1 and 3. So an update's read is still true when it writes.
- Nothing of a closed batch can still land: each of its versions is taken, by the write or by a fence. Every request is
  therefore safe to repeat or delay.
- A document's highest version is the document, since each batch's version is above all earlier ones.
- No shard holds a term that the journal or the bundle does not tell of, since step 3 comes before step 4. Where the
  terms are not known, the opening says so, and that shard is never skipped.
- A journal that has lost entries is noticed. A client compares the shards' newest versions with the journal's as it
  loads, and its last entry at each look. A *gap* entry then tells the others.
- A late write never recreates an index: writes name aliases, with `require_alias`.
"""
