import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from mico_os.errors import FormatError, MicoError
from mico_os.model.model import Model
from mico_os.records import Document


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_loaded_model_decides_alike_and_saves_the_same_bytes(model, saved):
    loaded, before = Model.load(saved), contents(saved)
    assert loaded.route("aword1 cword2") == model.route("aword1 cword2")
    assert (loaded.text_fields, loaded.summary) == (model.text_fields, model.summary)
    loaded.save(saved)
    assert contents(saved) == before
    assert [entry.name for entry in saved.parent.iterdir()] == ["model"]


@pytest.mark.parametrize("harm", ["missing", "cut", "flipped"])
def test_harm_to_any_file_is_noticed(saved, tmp_path, harm):
    for name, data in contents(saved).items():
        copy = Path(shutil.copytree(saved, tmp_path / name))
        if harm == "missing":
            (copy / name).unlink()
        else:
            (copy / name).write_bytes(data[:-1] if harm == "cut" else data[:-4] + bytes([data[-4] ^ 1]) + data[-3:])
        with pytest.raises(FormatError, match=name) as error:
            Model.load(copy)
        assert "\n" not in str(error.value)


@pytest.mark.parametrize(("change", "message"), [({"version": 4}, "upgrade"), ({"model": {}}, "altered")])
def test_a_newer_or_edited_header_is_refused(saved, change, message):
    header = saved / "model.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | change))
    with pytest.raises(FormatError, match=message):
        Model.load(saved)


def test_saving_destroys_nothing_but_a_model(model, saved):
    (saved / "notes.txt").write_text("mine")
    before = contents(saved)
    for place in (saved, saved.parent, saved / "notes.txt", saved / "notes.txt" / "below"):
        with pytest.raises(MicoError):
            model.save(place)
    assert contents(saved) == before


def test_a_failed_save_leaves_the_old_model(model, saved, monkeypatch):
    def fail(*arguments, **options):
        raise OSError("no space left")

    before = contents(saved)
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(OSError, match="no space"):
        model.save(saved)
    assert contents(saved) == before
    assert [entry.name for entry in saved.parent.iterdir()] == ["model"]


@pytest.mark.parametrize(("version", "method"), [(1, "auto"), (1, "mico"), (2, "auto")])
def test_models_of_each_format_still_decide_as_they_did(version, method):
    folder = Path(__file__).parent / f"format_{version}"
    model, expected = Model.load(folder / method), json.loads((folder / "decisions.json").read_text())[method]
    for text, (shards, probabilities, placed) in expected.items():
        route = model.route(text)
        assert route.shards == shards and route.probabilities == pytest.approx(probabilities, abs=1e-4)
        assert model.document_probabilities([Document("new", (text,), {})])[0] == pytest.approx(placed, abs=1e-4)


def test_a_model_with_vectors_still_decides_as_it_did():
    folder = Path(__file__).parent / "format_3"
    model, expected = Model.load(folder / "auto"), json.loads((folder / "decisions.json").read_text())
    for vector, probabilities, shard in expected:
        assert model.vectors.probabilities([vector])[0] == pytest.approx(probabilities, abs=0.02)
        assert model.assign([Document("new", ("",), {}, np.float32(vector).tobytes())]).tolist() == [shard]
