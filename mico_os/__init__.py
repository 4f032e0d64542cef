"""Selective search for OpenSearch and Elasticsearch. Only the names below are public."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from mico_os.errors import (
    ConflictError,
    EngineError,
    FormatError,
    InputError,
    MicoError,
    NotFoundError,
    QueryError,
    RejectedError,
    ShardError,
    UsageError,
)

if TYPE_CHECKING:
    from mico_os.assessment.assess import assess
    from mico_os.client import AsyncClient, Client
    from mico_os.engines.auth import Auth
    from mico_os.evaluation.compare import compare
    from mico_os.evaluation.evaluate import evaluate
    from mico_os.evaluation.status import status
    from mico_os.indexing.export import export
    from mico_os.indexing.index import index
    from mico_os.indexing.listing import names
    from mico_os.indexing.maintenance import clean, drop, rollback
    from mico_os.indexing.retraining.retrain import retrain
    from mico_os.indexing.sync import sync
    from mico_os.inputs import ReadOptions
    from mico_os.model.model import Model
    from mico_os.search.result import Cost, Hit, Result
    from mico_os.training.settings import Settings
    from mico_os.training.train import train

# Loaded on first use, so that a backend never imports the trainer.
_HOMES = {
    "AsyncClient": "client",
    "Auth": "engines.auth",
    "Client": "client",
    "Cost": "search.result",
    "Hit": "search.result",
    "Model": "model.model",
    "ReadOptions": "inputs",
    "Result": "search.result",
    "Settings": "training.settings",
    "assess": "assessment.assess",
    "clean": "indexing.maintenance",
    "compare": "evaluation.compare",
    "drop": "indexing.maintenance",
    "evaluate": "evaluation.evaluate",
    "export": "indexing.export",
    "index": "indexing.index",
    "names": "indexing.listing",
    "retrain": "indexing.retraining.retrain",
    "rollback": "indexing.maintenance",
    "status": "evaluation.status",
    "sync": "indexing.sync",
    "train": "training.train",
}

__all__ = [
    "AsyncClient",
    "Auth",
    "Client",
    "ConflictError",
    "Cost",
    "EngineError",
    "FormatError",
    "Hit",
    "InputError",
    "MicoError",
    "Model",
    "NotFoundError",
    "QueryError",
    "ReadOptions",
    "RejectedError",
    "Result",
    "Settings",
    "ShardError",
    "UsageError",
    "assess",
    "clean",
    "compare",
    "drop",
    "evaluate",
    "export",
    "index",
    "names",
    "retrain",
    "rollback",
    "status",
    "sync",
    "train",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
