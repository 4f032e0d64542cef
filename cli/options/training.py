"""The flags of training. A command receives those that were given as `training`, ready for `train(**training)`."""

import dataclasses
import functools
from typing import Any

import click

from mico_os.training.methods import METHODS
from mico_os.training.settings import Settings

from .grouped_help import Command, Flags, with_option_group

_MAIN: dict[str, dict[str, Any]] = {
    "shards": {"type": int, "metavar": "K", "help": "Number of shards, up to 1,024. Default: by the corpus's size."},
    "method": {"type": click.Choice(list(METHODS)), "help": "How to learn the shards. Default: auto."},
    "seed": {"type": int, "metavar": "N", "help": "The same seed gives the same model. Default: 0."},
    "language": {"metavar": "NAME", "help": "Language to stem in, such as german, or none. Default: english."},
}
_BY_KIND: dict[type, dict[str, Any]] = {
    int: {"type": int, "metavar": "N"},
    float: {"type": float, "metavar": "X"},
    str: {"metavar": "NAME"},
    bool: {"is_flag": True},
    tuple: {"multiple": True, "metavar": "NAME"},
}
_SETTINGS = {
    field.name: _BY_KIND[field.metadata["kind"]] | {"help": field.metadata["help"]}
    for field in dataclasses.fields(Settings)
}
_SETTINGS["checkpoints"]["metavar"] = "FOLDER"
_SETTINGS["query_prompt"]["metavar"] = _SETTINGS["document_prompt"]["metavar"] = "TEXT"


def training_options(command: Command) -> Command:
    return _add(_MAIN, command)


def training_options_without_method(command: Command) -> Command:
    return _add({name: option for name, option in _MAIN.items() if name != "method"}, command)


def _add(main: dict[str, dict[str, Any]], command: Command) -> Command:
    @functools.wraps(command)
    def with_training(*arguments: Any, **values: Any) -> Any:
        given = {name: values.pop(name) for name in main | _SETTINGS}
        given = {name: value for name, value in given.items() if value not in (None, ()) and value is not False}
        training = {name: given.pop(name) for name in main if name in given}
        if given:
            training["settings"] = Settings(**given)
        return command(*arguments, training=training, **values)

    def declared(options: Flags) -> Flags:
        flags = {name: name.removesuffix("s") if option.get("multiple") else name for name, option in options.items()}
        return {f"--{flag.replace('_', '-')} {name}": options[name] for name, flag in flags.items()}

    tuned = with_option_group(with_training, "Training settings", declared(_SETTINGS))
    return with_option_group(tuned, "Training", declared(main))
