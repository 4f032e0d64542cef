"""Expands methods and swept settings into the list of things to train."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mico_os.errors import UsageError
from mico_os.model.model import MAX_SHARDS
from mico_os.records import Json
from mico_os.training.methods import METHODS, method_named
from mico_os.training.settings import Settings

_NOT_SWEPT = ("checkpoints", "resume")


class Candidate(NamedTuple):
    method: str
    swept: Json
    shards: int
    settings: Settings

    @property
    def name(self) -> str:
        values = (f"{value:g}" if isinstance(value, float) else value for value in self.swept.values())
        return " ".join([self.method, *(f"{name}={value}" for name, value in zip(self.swept, values, strict=True))])


def list_candidates(
    methods: Sequence[str] | None, sweep: Mapping[str, Sequence[Any]], settings: Settings, shards: int
) -> list[Candidate]:
    """Each method with every combination of the swept values that it reads. No methods: all that read them all."""
    _check_sweep(sweep)
    if not methods:
        methods = [method for method in METHODS if sweep.keys() <= _read_by(method)]
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for method in methods:
        method_named(method)
    defaults = dataclasses.asdict(Settings())
    given = {name: value for name, value in dataclasses.asdict(settings).items() if value != defaults[name]}
    for name in (*given, *sweep):
        if not any(name in _read_by(method) for method in methods):
            raise UsageError(f"{name} is not a setting of {' or '.join(methods)}")
    candidates = []
    for method in methods:
        names = [name for name in sweep if name in _read_by(method)]
        for values in itertools.product(*(dict.fromkeys(sweep[name]) for name in names)):
            swept = dict(zip(names, values, strict=True))
            chosen = {name: value for name, value in given.items() if name in _read_by(method)} | swept
            count = chosen.pop("shards", shards)
            if not isinstance(count, int) or not 1 <= count <= MAX_SHARDS:
                raise UsageError(f"shards must be a whole number from 1 to {MAX_SHARDS:,}, not {count!r}")
            candidates.append(Candidate(method, swept, count, Settings(**chosen)))
    return candidates


def _read_by(method: str) -> set[str]:
    return Settings.read_by(method) | {"shards"}


def _check_sweep(sweep: Mapping[str, Sequence[Any]]) -> None:
    known = ["shards", *(field.name for field in dataclasses.fields(Settings) if field.name not in _NOT_SWEPT)]
    for name, values in sweep.items():
        if name not in known:
            raise UsageError(f"cannot sweep {name!r}; choose from {', '.join(known)}")
        if not isinstance(values, Sequence) or isinstance(values, str) or not values:
            raise UsageError(f"the sweep of {name} needs a list of values, not {values!r}")
