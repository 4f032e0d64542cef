"""Loads a pretrained encoder from safetensors alone: none of its own code, and no pickle."""

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import huggingface_hub
import transformers

from mico_os.errors import InputError
from mico_os.model.bert_encoder import Encoder, first_line, plain_configuration, seeded

log = logging.getLogger(__name__)

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_DOWNLOADED = ["*.json", "*.txt", "*.model", "model*.safetensors"]
_PROMPTS = "config_sentence_transformers.json"
# The names that sentence-transformers tries, in its order.
_PROMPT_NAMES = {"queries": ("query",), "documents": ("document", "passage", "corpus")}
_POOLING = "1_Pooling/config.json"
# Our name for each of sentence-transformers' poolings that we have, in its present and its older spelling.
_POOLINGS = {"mean": "mean", "mean_tokens": "mean", "cls": "first", "cls_token": "first"}


def load_encoder(name: str) -> Encoder:
    folder = _folder_of(name)
    if not (folder / "config.json").is_file():
        raise InputError(f"{name} is not an encoder: it has no config.json")
    if not any(folder.glob("model*.safetensors")):
        raise InputError(f"{name} has no model.safetensors; other weight files are pickles, which are never loaded")
    try:
        with _quiet(), seeded(0):
            return _load(name, folder)
    except InputError:
        raise
    except Exception as error:  # each library beneath has its own, and tokenizers raises the base class
        raise InputError(f"cannot load the encoder {name}: {first_line(error)}") from error


def _folder_of(name: str) -> Path:
    if os.path.isdir(name):
        return Path(name)
    if not _HUB_NAME.fullmatch(name):
        raise InputError(f"the encoder {name!r} is neither a folder nor a name on the Hugging Face hub")
    try:
        return Path(huggingface_hub.snapshot_download(name, allow_patterns=_DOWNLOADED))
    except Exception as error:
        raise InputError(
            f"the encoder {name!r} is no folder, and the hub did not give it: {first_line(error)}"
        ) from error


def _load(name: str, folder: Path) -> Encoder:
    values = json.loads((folder / "config.json").read_bytes())
    if values.get("model_type") not in transformers.CONFIG_MAPPING:
        raise InputError(
            f"{name} is of the type {values.get('model_type')!r}, which needs its own code; that is never run"
        )
    if (folder / "adapter_config.json").exists():
        raise InputError(f"{name} is an adapter for another model; merge the two first")
    _check_weight_index(name, folder / "model.safetensors.index.json")
    options = {"config": plain_configuration(values), "trust_remote_code": False, "local_files_only": True}
    network, found = transformers.AutoModel.from_pretrained(
        folder, use_safetensors=True, output_loading_info=True, **options
    )
    if missing := sorted(key for key in found["missing_keys"] if "pooler" not in key):
        raise InputError(f"{name} lacks {len(missing)} of its weights, such as {missing[0]}")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **options)
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise InputError(f"{name} has no tokenizer files")
    encoder = Encoder(
        network, tokenizer.backend_tokenizer, _pooling(name, folder / _POOLING), _prompts(folder / _PROMPTS)
    )
    encoder.vectors(["a trial, which fails now if this is no encoder of text"])
    return encoder


def _prompts(file: Path) -> dict[str, str]:
    """What the encoder was trained to find before a query, and before a document."""
    values = json.loads(file.read_bytes()) if file.is_file() else {}
    named, default = values.get("prompts") or {}, values.get("default_prompt_name")
    return {
        role: next((str(named[name]) for name in (*names, default) if named.get(name)), "")
        for role, names in _PROMPT_NAMES.items()
    }


def _pooling(name: str, file: Path) -> str:
    """An encoder trained for sentence vectors says how to pool. For the others, the paper takes the first token."""
    if not file.is_file():
        return "first"
    values = json.loads(file.read_bytes())
    # Older releases saved a flag for each mode. With none set, sentence-transformers takes the mean.
    flags = [key.removeprefix("pooling_mode_") for key, on in values.items() if key.startswith("pooling_mode_") and on]
    asked = values.get("pooling_mode") or flags or "mean"
    modes = [asked] if isinstance(asked, str) else asked
    if len(modes) > 1 or modes[0] not in _POOLINGS:
        log.warning("%s pools by %s, which BERT towers lack; they take its first token", name, " and ".join(modes))
        return "first"
    return _POOLINGS[modes[0]]


def _check_weight_index(name: str, index: Path) -> None:
    """transformers reads whatever files an index names, pickles too."""
    files = json.loads(index.read_bytes())["weight_map"].values() if index.exists() else ()
    if others := sorted(file for file in files if not file.endswith(".safetensors")):
        raise InputError(f"{name} keeps weights in {others[0]}; only safetensors files are loaded, never pickles")


@contextmanager
def _quiet() -> Iterator[None]:
    logs = transformers.utils.logging
    level, bars = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity_error()
    logs.disable_progress_bar()
    try:
        yield
    finally:
        logs.set_verbosity(level)
        if bars:
            logs.enable_progress_bar()
