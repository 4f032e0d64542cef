"""Vectors for the benchmark's texts, and made-up ones. mico-os itself embeds nothing."""

import hashlib
import importlib.metadata
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mico_os.running.progress import Progress
from mico_os.text.counting import Array

_MINILM, _MINILM_TOKENS, _MINILM_BATCH = "Xenova/all-MiniLM-L6-v2", 128, 64
_TOPICS, _ROWS_AT_ONCE = 5000, 2000


def _by_minilm(texts: Sequence[str]) -> Array:
    """Needs onnxruntime, tokenizers and huggingface-hub."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    from mico_os.model.bert_tokens import token_reader

    session = onnxruntime.InferenceSession(hf_hub_download(_MINILM, "onnx/model.onnx"))
    ids_of = token_reader(Tokenizer.from_file(hf_hub_download(_MINILM, "tokenizer.json")), _MINILM_TOKENS)
    order, rows = np.argsort(list(map(len, texts))), np.zeros((len(texts), 384), np.float32)
    batches = [order[start : start + _MINILM_BATCH] for start in range(0, len(texts), _MINILM_BATCH)]
    for batch in Progress("embedding", len(texts), "texts").over(batches, len):
        ids = np.array(list(itertools.zip_longest(*(ids_of(texts[at]) for at in batch), fillvalue=0))).T
        mask = np.sign(ids)  # id 0 is padding
        tokens = session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})[0]
        rows[batch] = (tokens * mask[:, :, None]).sum(axis=1)
    return rows


def _by_wordllama(texts: Sequence[str]) -> Array:
    """Static embeddings of 256 numbers. Its wheel's files are read, since its code fails under tokenizers 1.0."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    from mico_os.model.bert_tokens import token_reader

    folder = Path(str(importlib.metadata.distribution("wordllama").locate_file("wordllama")))
    (table,) = load_file(folder / "weights/l2_supercat_256.safetensors").values()
    ids_of = token_reader(Tokenizer.from_file(str(folder / "tokenizers/l2_supercat_tokenizer_config.json")), 1 << 20)
    # The tokenizer puts a special token before each text, which WordLlama does not embed.
    return np.array([table[ids_of(text)[1:]].mean(axis=0, dtype=np.float32) for text in texts])


EMBEDDERS = {"minilm": _by_minilm, "wordllama": _by_wordllama}


def embedded(texts: Sequence[str], embedder: str, cache: Path) -> Array:
    """Rows of unit length. They are kept in `cache`, since MiniLM takes minutes."""
    file = cache / f"{embedder}-{hashlib.sha256(chr(0).join(texts).encode()).hexdigest()[:12]}.npy"
    if not file.exists():
        rows = EMBEDDERS[embedder]([text or "empty" for text in texts])
        np.save(file, rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return np.load(file)


def write_made_up_corpus(file: Path, documents: int, dimensions: int) -> None:
    """Parquet, with a few words and a vector near one of some thousand topics."""
    import pyarrow.parquet

    rng = np.random.default_rng(0)
    means, vector = rng.normal(size=(_TOPICS, dimensions)), pyarrow.list_(pyarrow.float32(), dimensions)
    schema = pyarrow.schema({"id": pyarrow.int64(), "text": pyarrow.string(), "embedding": vector})
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        for start in range(0, documents, _ROWS_AT_ONCE):
            topics = rng.integers(_TOPICS, size=min(_ROWS_AT_ONCE, documents - start))
            rows = (means[topics] + rng.normal(size=(len(topics), dimensions))).astype(np.float32)
            texts = [f"topic{topic} " + " ".join(f"word{n}" for n in rng.zipf(1.3, 12) % 50_000) for topic in topics]
            columns = [
                range(start, start + len(rows)),
                texts,
                pyarrow.FixedSizeListArray.from_arrays(rows.ravel(), dimensions),
            ]
            writer.write_table(pyarrow.table(columns, schema=schema))
