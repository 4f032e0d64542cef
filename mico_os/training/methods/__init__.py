"""The registry of methods. Each is a module of this package with `fit(data: TrainingData) -> Learned`."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from mico_os.errors import UsageError

if TYPE_CHECKING:
    from mico_os.training.data import Learned, TrainingData

# Name -> "module:function".
METHODS = {
    "auto": "auto:fit",
    "mico": "mico:fit",
    "mico-q": "mico:fit_q",
    "random": "random:fit",
    "kmeans": "kmeans:fit",
    "balanced-kmeans": "balanced_kmeans:fit",
    "imsat": "imsat:fit",
    "kld": "kld:fit",
    "qkld": "qkld:fit",
}


def method_named(name: str) -> Callable[["TrainingData"], "Learned"]:
    if name not in METHODS:
        raise UsageError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    module, function = METHODS[name].split(":")
    fit: Callable[[TrainingData], Learned] = getattr(importlib.import_module(f"{__name__}.{module}"), function)
    return fit
