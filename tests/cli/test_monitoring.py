"""`list`, and `status --check`."""

import json

import mico_os
from tests.support.command import run
from tests.support.shop import catalogue


def test_list_and_check(place, name, shop_model):
    live = place.index(name, catalogue(20), model=shop_model)
    place.client(name).upsert(catalogue(25)[20:])

    def listed():
        return next(each for each in json.loads(run("list", "--json", *place.flags).stdout) if each["name"] == name)

    known = {"name": name, "generation": live.generation, "created": live.created, "shards": 4}
    assert listed() == known | {"documents": 25, "problem": None}
    assert [name, "25", "4"] in [line.split()[:3] for line in run("list", *place.flags).stdout.splitlines()]
    assert "mico-os sync" in run("status", name, "--check", *place.flags).stdout, "advice is no failure"
    if not place.url:
        return
    place.call("POST", f"/{live.indices[1]}/_close")
    run("status", name, *place.flags)
    failed = run("status", name, "--check", "--json", *place.flags, code=1)
    assert "shard 1 fails" in failed.stderr and "shard 1 fails" in json.loads(failed.stdout)["problems"][0]
    assert (listed()["documents"], "closed" in listed()["problem"]) == (None, True)
    place.call("POST", f"/{live.indices[1]}/_open")
    place.call("PUT", f"/{live.indices[2]}/_settings", {"index.blocks.write": True})
    assert "blocks.write" in run("status", name, "--check", *place.flags, code=1).stderr


def test_an_empty_folder_and_a_damaged_name(tmp_path, shop_model):
    assert run("list", "--data-dir", tmp_path / "none").stdout == "Nothing is indexed here.\n"
    for name in ("b", "a"):
        mico_os.index(name, catalogue(4), model=shop_model, data_dir=tmp_path)
    (tmp_path / "a" / "control.sqlite").write_text("not a database at all")
    assert [(each.name, each.documents) for each in mico_os.names(data_dir=tmp_path)] == [("a", None), ("b", 4)]
    run("status", "a", "--check", "--data-dir", tmp_path, code=1)
