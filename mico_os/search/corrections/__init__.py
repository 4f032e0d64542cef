"""What an engine works out shard by shard, put right so that it is what one index would give."""
