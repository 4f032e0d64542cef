"""What the stages of a search do for vectors.

A body that ranks by one vector alone goes through the stages once. In any other, each `knn` is first searched for in
that way, and its neighbours then stand in its place (`joined.py`). So `k` always holds over all shards together.
"""
