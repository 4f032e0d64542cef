"""Reading vectors, training on them, and the model that comes of it."""

import json
import subprocess
import sys

import numpy as np
import pytest

import mico_os
from mico_os import InputError, ReadOptions, UsageError
from mico_os.inputs import QueryLog, read_corpus
from mico_os.model.selection import select_shards
from mico_os.training.vectors import neighbours, router_fit
from tests.support.embeddings import SHARDS, embedded_documents, exact, near, queries

DOCUMENTS = embedded_documents()
READ = ReadOptions(vector_field="embedding")


def kept_and_shards(model, documents, space):
    with read_corpus(documents, like=model.layout) as corpus:
        homes = dict(zip(corpus.ids(), model.assign(list(corpus)).tolist(), strict=True))
    kept, shards = [], []
    for vector in queries(100):
        odds = model.vectors.probabilities([vector])[0]
        chosen = select_shards(model, odds, cutoffs=model.vectors.cutoffs(10)).chosen
        kept += [homes[key] in chosen for key in exact(documents, vector, space=space)]
        shards.append(len(chosen))
    return np.mean(kept), np.mean(shards)


@pytest.mark.extended
@pytest.mark.parametrize("space", ["cosine", "l2", "inner_product"])
def test_a_corpus_without_text_is_routed_in_each_space(space):
    documents = [{"id": each["id"], "embedding": each["embedding"]} for each in DOCUMENTS]
    model = mico_os.train(documents, shards=SHARDS, read=ReadOptions(vector_field="embedding", vector_space=space))
    kept, shards = kept_and_shards(model, documents, space)
    assert kept >= 0.95 and shards < 3
    assert (model.text_fields, model.vector_field.space) == ((), space)


@pytest.mark.extended
def test_a_sample_a_bounded_router_and_logged_queries(monkeypatch):
    monkeypatch.setattr(router_fit, "MAX_CENTRES", 200)
    monkeypatch.setattr(neighbours, "_MAX_EXACT_PAIRS", 0)
    documents = [*DOCUMENTS, {"id": "plain", "text": "topic3 word3x1"}]
    log = QueryLog([], [], 0, 0, vectors=queries(400, seed=2), ranked_by="vectors")
    model = mico_os.train(documents, log, shards=SHARDS, read=READ, settings=mico_os.Settings(sample_size=700))
    kept, shards = kept_and_shards(model, documents, "cosine")
    assert kept >= 0.93 and shards < 3
    assert len(model.vectors.arrays["centre_shards"]) <= 200
    assert model.sizes.sum() == len(documents) and model.sizes.max() <= 1.12 * model.sizes.mean()
    assert model.summary["vectors"]["measured_on"] == "logged"


def test_only_a_model_with_vectors_needs_the_new_format_or_faiss(shop_model, tmp_path):
    shop_model.save(tmp_path / "text")
    mico_os.train(DOCUMENTS[:40], shards=2, read=READ, method="random").save(tmp_path / "vectors")
    assert [json.loads((tmp_path / each / "model.json").read_text())["version"] for each in ("text", "vectors")] == [
        2,
        3,
    ]
    script = "import sys, mico_os; mico_os.Client; mico_os.Model.load(sys.argv[1]); sys.exit('faiss' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "text"]).returncode == 0


def test_every_kind_of_file_gives_the_same_vectors(tmp_path):
    import pyarrow.parquet

    rows = [{"id": "a", "text": "one", "embedding": [0.5, -1.0, 2e-05]}, {"id": "b", "text": "two", "embedding": None}]
    (tmp_path / "docs.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "docs.csv").write_text('id,text,Embedding\na,one,"[0.5, -1.0, 2e-05]"\nb,two,\n')
    (tmp_path / "numpy.csv").write_text('id,text,embedding\na,one,"[ 0.5 -1.\n  2.e-05]"\nb,two,\n')
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "docs.parquet")
    for file in tmp_path.iterdir():
        with read_corpus(file, READ) as corpus:
            assert [each.vector for each in corpus] == [np.float32([0.5, -1, 2e-05]).tobytes(), b""], file.name


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("[1, 2]", "has 2 numbers instead of 3"),
        ("[1, NaN, 2]", "NaN"),
        ('[1, "2", 3]', "for its number 2"),
        ("[1, 2, 1e39]", "for its number 3"),
        ("[0, 0, 0]", "all zeros"),
        ('"soon"', "must be a list of numbers"),
    ],
)
def test_a_bad_vector_is_named_with_its_line_or_set_aside(tmp_path, value, cause):
    file, aside = tmp_path / "docs.jsonl", tmp_path / "bad.jsonl"
    file.write_text("".join(f'{{"id": {n}, "embedding": {each}}}\n' for n, each in enumerate(["[1, 2, 3]", value])))
    with pytest.raises(InputError, match=f"docs.jsonl, line 2: .*{cause}"):
        read_corpus(file, READ)
    with read_corpus(file, ReadOptions(vector_field="embedding", skip_bad=aside)) as corpus:
        assert list(corpus.ids()) == ["0"] and json.loads(aside.read_text())["line"] == 2


def test_a_field_that_is_not_there_or_not_the_models_is_refused(shop_model, tmp_path):
    with pytest.raises(InputError, match=r"vector in 'embeding'.*embedding"):
        read_corpus(DOCUMENTS[:5], ReadOptions(vector_field="embeding"))
    documents = [{"id": "a", "title": "red", "text": "drill", "embedding": near(0)}]
    with pytest.raises(UsageError, match="not trained on these vectors"):
        mico_os.index("shop", documents, model=shop_model, read=READ, data_dir=tmp_path)


def test_one_short_vector_among_many_texts(capfd):
    documents = [{"id": each["id"], "text": each["text"]} for each in DOCUMENTS[:60]]
    documents[7]["embedding"] = [0.5]
    model = mico_os.train(documents, shards=4, read=READ, method="random", settings=mico_os.Settings(sample_size=8))
    assert model.summary["vectors"]["calibration"]["0.95"]["coverage"] == 1 and model.sizes.sum() == 60
    assert capfd.readouterr() == ("", "")
