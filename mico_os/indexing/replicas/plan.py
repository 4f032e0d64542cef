"""How many replicas each shard should have for its load. Pure arithmetic.

An engine spreads copies over its nodes by their number, and knows nothing of their load. So the nodes are evenly loaded
only if the copies are: the variance of a node's load grows with the sum of the squares of the copies' loads. Each
further copy goes where it lowers that sum most.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mico_os.errors import UsageError

DEFAULT_REPLICAS = 1
_EXTRA_SHARE = 0.5  # of the copies that the shards would have anyway. Each takes disk, heap and its share of the writes
# A shard is hot while each of its copies gets this many times the mean copy's load. On held-out queries of
# wordnet's training log, lower values even the nodes out no further, and they would chase noise.
_HOT = 1.25
# A replica that exists keeps its place until the load has shifted by this factor, since a new one must be copied.
_STICKINESS = 1.15


def check_replica_range(replicas: int | None, max_replicas: int | None) -> None:
    for name, value in (("replicas", replicas), ("max_replicas", max_replicas)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, int) or value < 0):
            raise UsageError(f"{name} must be a whole number, and cannot be negative")
    if max_replicas is not None and max_replicas < (least := DEFAULT_REPLICAS if replicas is None else replicas):
        raise UsageError(f"--max-replicas {max_replicas} is below the {least} that every shard has; see --replicas")


def plan_replicas(
    load: Sequence[float],
    least: int,
    most: int,
    *,
    current: Sequence[int] | None = None,
    fixed: Mapping[int, int] | None = None,
    room: int | None = None,
) -> list[int]:
    """From `least` to `most` for each shard, but for those that are `fixed`. `room` limits the extra copies too."""
    loads, fixed = np.asarray(load, float), fixed or {}
    replicas = np.array([fixed.get(shard, least) for shard in range(len(loads))])
    existing = replicas.copy() if current is None else np.asarray(current)
    is_free = np.array([shard not in fixed for shard in range(len(loads))])
    budget = int(_EXTRA_SHARE * (1 + least) * is_free.sum())
    for _ in range(budget if room is None else min(budget, room)):
        copies, weighed = replicas + 1, loads * np.where(replicas < existing, _STICKINESS, 1)
        is_hot = is_free & (replicas < most) & (weighed / copies > _HOT * loads.sum() / copies.sum())
        if not is_hot.any():
            break
        replicas[np.argmax(is_hot * weighed**2 / (copies * (copies + 1)))] += 1
    return list(map(int, replicas))
