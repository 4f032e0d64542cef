"""Proxies of different releases read each other's notes. `notes-1.json` is in the first release's form."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path

from mico_os.generations.connect import connect
from mico_os.generations.manifest import Manifest
from mico_os.indexing.following.notes import Notes

STORED = json.loads((Path(__file__).parent / "notes-1.json").read_bytes())


def test_the_first_releases_note_opens_and_that_release_can_read_ours(newest, name):
    with contextlib.closing(connect(name, newest.url)) as engine:
        engine.store.write(Manifest(), None)
        notes, path = Notes(engine), f"/{engine.store.index}/_doc/note-follower"
        newest.call("PUT", path, STORED)
        read = notes.read()
        assert (read.copy_status.names, read.copy_status.source_only_fields) == (["stored", "stored-v1"], [])
        notes.publish(ours := replace(read.copy_status, source_only_fields=["late"]), read.token)
        assert notes.read().copy_status == ours
        assert newest.call("GET", path)["_source"]["mico_note"].items() >= STORED["mico_note"].items()
