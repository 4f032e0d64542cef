"""The journal: one numbered list of a name's live writes, which orders them."""
