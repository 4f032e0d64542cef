"""The registry of methods. Each is a function `fit(data: TrainingData) -> Learned`.

It returns an assignment, a router and a document tower, and `train` does the sampling, placement and calibration. To
add one, add its line to `METHODS`. A new kind of tower subclasses `Tower`, with a line in `KINDS` of `model/towers.py`.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from mico_os.errors import UsageError

if TYPE_CHECKING:
    from mico_os.training.training_data import Learned, TrainingData

# Name -> "module:function" in this package, imported only when the method is used.
METHODS = {
    "auto": "auto.fit:fit",
    "mico": "mico.fit:fit",
    "mico-q": "mico.fit:fit_q",
    "random": "baselines.random:fit",
    "kmeans": "baselines.kmeans:fit",
    "balanced-kmeans": "baselines.balanced_kmeans:fit",
    "imsat": "baselines.imsat:fit",
    "kld": "baselines.kld:fit",
    "qkld": "baselines.qkld:fit",
}


def method_named(name: str) -> Callable[["TrainingData"], "Learned"]:
    if name not in METHODS:
        raise UsageError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    module, function = METHODS[name].split(":")
    fit: Callable[[TrainingData], Learned] = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    return fit
