"""Has a real node write its own slow logs."""

import contextlib
from pathlib import Path
from types import SimpleNamespace

import pytest

_SHARD_THRESHOLDS = [f"index.search.slowlog.threshold.{phase}.warn" for phase in ("query", "fetch")]
_REQUEST_THRESHOLD = "cluster.search.request.slowlog.threshold.warn"  # OpenSearch has it from 2.12


@contextlib.contextmanager
def slow_logs(place, index, folder, *, shards=True, requests=False):
    """Logs every search made meanwhile: by each shard of `index`, and with `requests` as a whole.

    Gives the paths `text` and `json`, in `folder`. They are written when the block ends.
    """
    (node,) = place.call("GET", "/_nodes/settings")["nodes"].values()
    home = Path(node["settings"]["path"]["home"])
    if not (home / "slow.log").exists():
        pytest.skip("only a node that was started from jars keeps its slow logs in reach")
    starts = {name: (home / name).stat().st_size for name in ("slow.log", "slow.json")}

    def set_thresholds(value):
        if shards:
            place.call("PUT", f"/{index}/_settings", dict.fromkeys(_SHARD_THRESHOLDS, value))
        if requests:
            place.call("PUT", "/_cluster/settings", {"transient": {_REQUEST_THRESHOLD: value}})

    set_thresholds("0ms")
    try:
        yield SimpleNamespace(text=folder / "slow.log", json=folder / "slow.json")
    finally:
        set_thresholds(None)
    for name, start in starts.items():
        (folder / name).write_bytes((home / name).read_bytes()[start:])
