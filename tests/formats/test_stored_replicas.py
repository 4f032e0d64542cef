"""The plan of replicas that each release stored. `replicas-1.json` is never regenerated."""

import contextlib
import json
from pathlib import Path

import pytest

from mico_os import FormatError
from mico_os.generations.connect import connect
from mico_os.generations.manifest import Generation, Manifest
from mico_os.indexing.replicas.record import ReplicaRecord, read_record


def test_version_1_opens_and_a_newer_one_is_refused(newest, name):
    stored = json.loads((Path(__file__).parent / "replicas-1.json").read_bytes())
    generation = Generation("0123456789ab", "mico-stored.0123456789ab", 2, "index", 0, None)
    with contextlib.closing(connect(name, newest.url)) as engine:
        engine.store.write(Manifest(), None)
        newest.call("PUT", f"/{engine.store.index}/_doc/replicas", stored)
        counters = {"0 first-node": 120, "1 first-node": 7}
        assert read_record(engine, generation) == ReplicaRecord(3, "0-1", [["0-1", "0-3"], []], counters)
        stored["mico_replicas"]["format"] = 2
        newest.call("PUT", f"/{engine.store.index}/_doc/replicas", stored)
        with pytest.raises(FormatError, match="upgrade"):
            read_record(engine, generation)
