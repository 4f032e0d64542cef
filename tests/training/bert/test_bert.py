"""BERT towers. The mechanics run on a tiny encoder made here, and the whole job on a real one."""

import importlib.util
import itertools
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from mico_os.errors import FormatError, InputError, UsageError
from mico_os.inputs import read_corpus
from mico_os.model.model import Model
from mico_os.training.settings import Settings
from mico_os.training.train import train
from tests.support.command import run
from tests.support.planted import write_lines

if not os.environ.get("CI"):
    for package in ("torch", "transformers"):
        if importlib.util.find_spec(package) is None:
            pytest.skip(f'{package} is absent: pip install ".[bert]"', allow_module_level=True)

import safetensors.torch
import torch
import transformers

from mico_os.model.bert_encoder import plain_configuration
from mico_os.training.bert import checkpoints, fit, stage
from mico_os.training.bert.pretrained import _folder_of, load_encoder

pytestmark = pytest.mark.extended

REAL = "sentence-transformers/all-MiniLM-L6-v2"
SUBJECTS = (
    "apple banana cherry grape lemon mango melon orange peach pear plum apricot",
    "violin trumpet flute cello clarinet piano guitar harp oboe trombone tuba banjo",
)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(fit, "_HEAD_STEPS", 20)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def keep_last_step(monkeypatch):
    scores = itertools.count()
    monkeypatch.setattr(fit, "_validation_score", lambda queries, documents: next(scores))


@pytest.fixture(scope="module")
def tiny(tmp_path_factory, planted):
    folder = tmp_path_factory.mktemp("tiny")
    words = sorted({word for document in planted.docs for word in document["text"].split()})
    (folder / "vocab.txt").write_text("\n".join(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]))
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    torch.manual_seed(0)
    configuration = transformers.BertConfig(vocab_size=len(words) + 5, initializer_range=0.2, **sizes)
    transformers.BertModel(configuration).save_pretrained(folder)
    return folder


def tuned(planted, tiny, method="mico", **settings):
    settings = {"encoder": str(tiny), "fine_tune": True, "steps": 20, "learning_rate": 0.02} | settings
    return train(planted.docs, planted.log, shards=4, method=method, settings=Settings(**settings))


def same_towers(one, other):
    return all(np.array_equal(array, other.router.arrays[name]) for name, array in one.router.arrays.items())


def test_a_real_encoder_routes_by_meaning_and_its_model_stands_alone(tmp_path):
    words = [word for subject in SUBJECTS for word in subject.split()]
    docs = write_lines(tmp_path / "docs.jsonl", [{"id": word, "text": word} for word in words])
    pairs = [(one, other) for subject in SUBJECTS for one in subject.split() for other in subject.split()]
    log = write_lines(tmp_path / "log.jsonl", [{"query": one, "doc_id": other} for one, other in pairs])
    encoder = shutil.copytree(_folder_of(REAL), tmp_path / "encoder", copy_function=os.symlink)
    flags = ("--method", "mico", "--encoder", encoder, "--learning-rate", 0.002, "--steps", 200)
    run("train", "--docs", docs, "--log", log, "--shards", 2, *flags, "--out", tmp_path / "model")
    shutil.rmtree(encoder)
    assert str(tmp_path) not in (tmp_path / "model" / "model.json").read_text()

    model = Model.load(tmp_path / "model")
    with read_corpus([{"id": "a", "text": "ripe strawberries"}, {"id": "b", "text": "a brass saxophone"}]) as new:
        fruit, music = model.assign(list(new)).tolist()
    assert model.sizes.tolist() == [12, 12] and fruit != music
    assert [model.select(query, top=1) for query in ("fruit salad", "orchestra")] == [[fruit], [music]]
    assert sum(model.route("\ud800 long" * 5000).probabilities) == pytest.approx(1)

    run("index", "things", "--docs", docs, "--model", tmp_path / "model")
    found = json.loads(run("search", "things", "violin", "--top", 1, "--size", 1, "--json").stdout)
    assert (found["hits"][0]["id"], found["shards"]) == ("violin", [music])


def test_vectors_are_those_of_transformers_whatever_their_neighbours(tiny):
    texts = ["aword1 " * 100, "bword2", "cword3 dword4 aword5"]
    for folder, pool in ((tiny, lambda states: states[0]), (REAL, lambda states: states.mean(dim=0))):
        encoder, tokenizer = load_encoder(str(folder)), transformers.AutoTokenizer.from_pretrained(folder)
        for text, vector in zip(texts, encoder.vectors(texts), strict=True):
            tokens = tokenizer(text, truncation=True, max_length=64, return_tensors="pt").to(encoder.device)
            assert vector == pytest.approx(pool(encoder.network(**tokens)[0][0]).detach().cpu().numpy(), abs=1e-4)


@pytest.mark.parametrize(("method", "settings"), [("mico", {}), ("mico-q", {"hidden": 8, "shared_tower": True})])
@pytest.mark.usefixtures("keep_last_step")
def test_only_fine_tuning_changes_the_encoder_and_the_tower_repeats_training(planted, tiny, method, settings):
    pretrained = load_encoder(str(tiny)).stored()[1]["encoder"]
    for fine_tune in (False, True):
        model = tuned(planted, tiny, method, fine_tune=fine_tune, **settings)
        assert np.array_equal(model.router.arrays["encoder"], pretrained) != fine_tune
        with read_corpus(planted.docs) as corpus:
            assert (
                model.document_probabilities(list(corpus)).argmax(axis=1).tolist()
                == model.assign(list(corpus)).tolist()
            )


@pytest.mark.parametrize("crash", [("heads", 7), ("encoder", 12)])
@pytest.mark.usefixtures("keep_last_step")
def test_a_resumed_run_repeats_an_unbroken_one(planted, tiny, tmp_path, monkeypatch, crash):
    monkeypatch.setattr(stage, "CHECKPOINT_SECONDS", 0)
    real_step, steps = stage.Stage._step, []

    def step(self, number):
        steps.append((self.plan.name, number))
        if steps[-1] == crash and steps.count(crash) == 1:
            raise KeyboardInterrupt
        real_step(self, number)

    unbroken = tuned(planted, tiny)
    monkeypatch.setattr(stage.Stage, "_step", step)
    with pytest.raises(KeyboardInterrupt):
        tuned(planted, tiny, checkpoints=tmp_path)
    assert same_towers(tuned(planted, tiny, checkpoints=tmp_path, resume=True), unbroken)
    assert len(steps) == 20 + 20 + 1


def test_fine_tuning_that_validates_worse_stops_early_and_is_undone(planted, tiny, monkeypatch):
    scores = itertools.count(0, -1)
    monkeypatch.setattr(fit, "_validation_score", lambda queries, documents: next(scores))
    monkeypatch.setattr(stage, "_PATIENCE", 1)
    model = tuned(planted, tiny, steps=1000, batch_size=2)
    assert next(scores) == -4  # two checks in each stage
    assert np.array_equal(model.router.arrays["encoder"], load_encoder(str(tiny)).stored()[1]["encoder"])


def test_checkpoints_are_neither_overwritten_nor_misapplied(planted, tiny, tmp_path, monkeypatch):
    tuned(planted, tiny, checkpoints=tmp_path, fine_tune=False)
    with pytest.raises(UsageError, match="add --resume"):
        tuned(planted, tiny, checkpoints=tmp_path)
    with pytest.raises(UsageError, match="other data or settings"):
        tuned(planted, tiny, checkpoints=tmp_path, resume=True, beta=0)
    with monkeypatch.context() as older, pytest.raises(FormatError, match="newer release"):
        older.setattr(checkpoints, "VERSION", 0)
        tuned(planted, tiny, checkpoints=tmp_path, resume=True)
    file = tmp_path / "heads.checkpoint.safetensors"
    file.write_bytes(file.read_bytes()[:-10])
    with pytest.raises(FormatError, match="damaged"):
        tuned(planted, tiny, checkpoints=tmp_path, resume=True)


def test_a_hub_name_is_found_in_the_hubs_cache(tiny, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--acme--tiny", "0" * 40
    shutil.copytree(tiny, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert load_encoder("acme/tiny").vectors(["aword1"]).shape == (1, 16)
    with pytest.raises(InputError, match="the hub did not give it"):
        load_encoder("acme/absent")
    with pytest.raises(InputError, match="neither a folder nor a name"):
        load_encoder("./absent")


def configure(folder, **changes):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | changes))


def pickle_alone(folder):
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")


def pickle_by_index(folder):
    (folder / "model.safetensors.index.json").write_text('{"weight_map": {"a": "part.bin"}}')


def other_weights(folder):
    safetensors.torch.save_file({"other": torch.zeros(1)}, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (pickle_alone, "pickles"),
        (pickle_by_index, "pickles"),
        (other_weights, "lacks .* weights"),
        (lambda folder: configure(folder, model_type="homemade"), "its own code"),
        (lambda folder: (folder / "config.json").unlink(), "no config.json"),
        (lambda folder: (folder / "vocab.txt").unlink(), "tokenizer|cannot load"),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"cut"), "cannot load"),
    ],
)
def test_an_unsafe_or_broken_encoder_is_refused(tiny, tmp_path, spoil, message):
    spoil(shutil.copytree(tiny, tmp_path / "encoder"))
    with pytest.raises(InputError, match=message):
        load_encoder(str(tmp_path / "encoder"))


def pooled_by(tiny, tmp_path, values):
    folder = shutil.copytree(tiny, tmp_path / "encoder")
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling" / "config.json").write_text(json.dumps({"include_prompt": True, **values}))
    return load_encoder(str(folder))


@pytest.mark.parametrize(
    ("values", "pooling"),
    [
        ({"pooling_mode": "mean"}, "mean"),
        ({"pooling_mode": ["cls"]}, "first"),
        ({"pooling_mode": "cls", "pooling_mode_mean_tokens": True}, "first"),
        ({"pooling_mode_cls_token": False, "pooling_mode_mean_tokens": True}, "mean"),
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, "first"),
        ({"pooling_mode_cls_token": False}, "mean"),
    ],
)
def test_pooling_is_read_as_sentence_transformers_reads_it(tiny, tmp_path, values, pooling):
    assert pooled_by(tiny, tmp_path, values).pooling == pooling


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"pooling_mode": "lasttoken"}, "lasttoken"),
        ({"pooling_mode": ["cls", "mean"]}, "cls and mean"),
        ({"pooling_mode_max_tokens": True}, "max_tokens"),
        ({"pooling_mode_mean_tokens": True, "pooling_mode_max_tokens": True}, "mean_tokens and max_tokens"),
    ],
)
def test_a_pooling_that_we_lack_is_warned_of(tiny, tmp_path, values, named, caplog):
    assert pooled_by(tiny, tmp_path, values).pooling == "first"
    assert f"pools by {named}," in caplog.text


def test_texts_encoded_with_another_pooling_are_not_resumed_from(planted, tiny, tmp_path):
    settings = {"checkpoints": tmp_path / "run", "fine_tune": False}
    tuned(planted, tiny, **settings)
    pooled_by(tiny, tmp_path, {"pooling_mode": "mean"})
    with pytest.raises(UsageError, match="other data or settings"):
        tuned(planted, tmp_path / "encoder", resume=True, **settings)


def with_prompts(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "encoder")
    prompts = {"query": "aword1 ", "document": "", "passage": "bword2 "}
    (folder / "config_sentence_transformers.json").write_text(json.dumps({"prompts": prompts}))
    return folder


@pytest.mark.usefixtures("keep_last_step")
def test_an_encoders_prompts_are_followed_in_training_and_after_it_unless_flags_give_others(planted, tiny, tmp_path):
    own = tuned(planted, folder := with_prompts(tiny, tmp_path))
    assert same_towers(own, tuned(planted, tiny, query_prompt="aword1 ", document_prompt="bword2 "))
    assert same_towers(plain := tuned(planted, tiny), tuned(planted, folder, query_prompt="", document_prompt=""))
    assert not same_towers(own, plain)
    own.save(tmp_path / "model")
    tower = Model.load(tmp_path / "model").router
    older = type(tower)({key: value for key, value in tower.settings.items() if key != "prompts"}, tower.arrays)
    for head, prompt in (("queries", "aword1 "), ("documents", "bword2 ")):
        assert tower.logits(head, ["cword3"]) == pytest.approx(older.logits(head, [prompt + "cword3"]))
        assert tower.logits(head, ["cword3"]) != pytest.approx(older.logits(head, ["cword3"]))


@pytest.mark.usefixtures("keep_last_step")
def test_checkpoints_from_before_prompts_resume_without_them(planted, tiny, tmp_path):
    tuned(planted, tiny, checkpoints=tmp_path / "run", fine_tune=False)
    for file in (tmp_path / "run").iterdir():
        with safetensors.safe_open(file, "pt") as opened:
            header = json.loads(opened.metadata()["mico-os"])
        del header["prompts"]
        safetensors.torch.save_file(safetensors.torch.load(file.read_bytes()), file, {"mico-os": json.dumps(header)})
    resumed = tuned(planted, with_prompts(tiny, tmp_path), checkpoints=tmp_path / "run", resume=True)
    assert same_towers(resumed, tuned(planted, tiny))


def test_an_encoders_own_code_is_never_run(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "encoder")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    configure(folder, auto_map=dict.fromkeys(("AutoConfig", "AutoModel"), "own.Thing"))
    assert "auto_map" not in load_encoder(str(folder)).stored()[0]["configuration"]
    assert not (tmp_path / "ran").exists()
    assert (
        plain_configuration({"model_type": "bert", "attn_implementation": "acme/kernel"})._attn_implementation is None
    )


def test_without_the_extra_the_error_says_how_to_install_it(planted, tiny, tmp_path):
    tuned(planted, tiny, fine_tune=False).save(tmp_path / "model")
    without = "import sys; sys.modules['torch'] = None; from mico_os_cli.main import main; main()"
    for arguments in (
        ("train", "--docs", planted.docs_file, "--method", "mico", "--encoder", tiny, "--out", tmp_path / "other"),
        ("route", "--model", tmp_path / "model", "aword1"),
    ):
        done = subprocess.run([sys.executable, "-c", without, *arguments], capture_output=True, text=True)
        assert done.returncode == 1 and "Traceback" not in done.stderr
        assert done.stderr.endswith('pip install ".[bert]"\n')
