"""One search, in stages. Each is a file, with a typed input and output, and `pipeline.py` joins them.

query    arguments and a body  -> Query, with the facts of one reading of the body
compile  Query, statistics     -> Compiled: what it scores by, and which shards can match
route    Compiled, the model   -> Selection: those shards in order, and how many to ask
plan     both, the cost model  -> Plan: a request for hits and one for counts, each with its shards and its price
run      Plan                  -> Responses
answer   Plan, Responses       -> Result
"""
