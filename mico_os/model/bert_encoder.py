"""A transformer that turns texts into vectors. Importing this imports torch."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.torch
import tokenizers
import torch
import transformers

from mico_os.errors import FormatError
from mico_os.model.bert_tokens import token_reader
from mico_os.records import Json
from mico_os.text.counting import Array

MAX_TOKENS = 64
_MAX_CHARACTERS = 40 * MAX_TOKENS  # a text is cut here first, so that a long one is not tokenised whole
# Keys of a configuration that can name code, other weights or a path.
_UNSAFE_KEYS = ("auto_map", "custom_pipelines", "implementation", "quantization", "transformers_weights")


def best_device() -> torch.device:
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def plain_configuration(values: Json) -> Any:
    """A configuration of an architecture that transformers itself holds, with nothing in it that loads code."""

    def cleaned(mapping: Json) -> Json:
        return {
            key: cleaned(value) if isinstance(value, dict) else value
            for key, value in mapping.items()
            if not key.startswith("_") and not any(unsafe in key for unsafe in _UNSAFE_KEYS)
        }

    return transformers.AutoConfig.for_model(**cleaned(values))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Fixes torch's draws inside, and leaves the caller's own stream as it was."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        yield


class Encoder:
    def __init__(self, network: Any, tokenizer: tokenizers.Tokenizer, pooling: str, prompts: Mapping[str, str]) -> None:
        self.device = best_device()
        self.network = network.float().to(self.device).eval()
        self.tokenizer, self.pooling, self.prompts = tokenizer, pooling, dict(prompts)
        positions = getattr(network.config, "max_position_embeddings", MAX_TOKENS)
        self._ids = token_reader(tokenizer, min(MAX_TOKENS, positions))

    def stored(self) -> tuple[Json, dict[str, Array]]:
        """All that `restore` needs, so that a saved model depends on no other file."""
        weights = {
            name: tensor.detach().cpu().clone().contiguous() for name, tensor in self.network.state_dict().items()
        }
        configuration = json.loads(self.network.config.to_json_string(use_diff=False))
        configuration.pop("_name_or_path", None)
        files = {"encoder": safetensors.torch.save(weights), "tokenizer": self.tokenizer.to_str().encode()}
        arrays = {name: np.frombuffer(content, np.uint8) for name, content in files.items()}
        return {"configuration": configuration, "pooling": self.pooling, "prompts": self.prompts}, arrays

    @classmethod
    def restore(cls, settings: Json, arrays: Mapping[str, Array]) -> "Encoder":
        try:
            with seeded(0):
                configuration = plain_configuration(settings["configuration"])
                network = transformers.AutoModel.from_config(configuration, trust_remote_code=False)
            network.load_state_dict(safetensors.torch.load(arrays["encoder"].tobytes()))
            tokenizer = tokenizers.Tokenizer.from_str(arrays["tokenizer"].tobytes().decode())
            return cls(network, tokenizer, settings["pooling"], settings.get("prompts", {}))
        except Exception as error:  # tokenizers raises the base class
            installed = f"transformers {transformers.__version__} with tokenizers {tokenizers.__version__}"
            raise FormatError(f"{installed} cannot rebuild the model's encoder: {first_line(error)}") from error

    def prompted(self, role: str, texts: Sequence[str]) -> list[str]:
        """`role` is "queries" or "documents"."""
        return [self.prompts.get(role, "") + text for text in texts]

    def embed(self, texts: Sequence[str]) -> torch.Tensor:
        """A row for each text. Texts of like length go together, so that little work is spent on padding."""
        tokens = [self._ids(text[:_MAX_CHARACTERS].encode(errors="replace").decode()) for text in texts]
        order = np.argsort([len(ids) for ids in tokens], kind="stable")
        size = 32 if self.device.type == "cpu" else 256
        parts = [self._pooled([tokens[row] for row in order[at : at + size]]) for at in range(0, len(order), size)]
        return torch.cat(parts)[torch.from_numpy(np.argsort(order)).to(self.device)]

    def vectors(self, texts: Sequence[str]) -> Array:
        """`embed`, without gradients."""
        with torch.no_grad():
            vectors: Array = self.embed(texts).cpu().numpy()
        return vectors

    def _pooled(self, tokens: list[list[int]]) -> torch.Tensor:
        width, padding = max(len(tokens[-1]), 1), self.network.config.pad_token_id or 0
        ids = torch.tensor([row + [padding] * (width - len(row)) for row in tokens], device=self.device)
        lengths = torch.tensor([max(len(row), 1) for row in tokens], device=self.device)[:, None]
        mask = torch.arange(width, device=self.device) < lengths
        states: torch.Tensor = self.network(input_ids=ids, attention_mask=mask.long())[0]
        return (states * mask[..., None]).sum(dim=1) / lengths if self.pooling == "mean" else states[:, 0]


def first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
