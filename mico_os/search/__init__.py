"""One search, in stages. Each is a file, with a typed input and output, and `pipeline.py` joins them.

query    arguments and a body  -> Query, with the facts of one reading of the body
compile  Query, statistics     -> Compiled: what it scores by, and which shards can match
route    Compiled, the model   -> Selection: those shards in order, and how many to ask
plan     both, the cost model  -> Plan: a request for hits and one for counts, each with its shards and its price
run      Plan                  -> Responses
answer   Plan, Responses       -> Result

`searcher.py` first takes the current view. A short page, or a total that is still too low, asks for a further plan, and
`corrections/` puts right what the engine works out shard by shard. `paging/` makes a later page out of two searches.
A body that ranks by one vector takes the same stages, with `vectors/` for its part of compiling and routing. In any
other body, `vectors/joined.py` first finds the neighbours, and puts their ids in place of the `knn`.
"""
