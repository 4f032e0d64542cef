"""Groups the options in `--help`, so that a command's own few flags are not lost among the shared ones."""

from collections.abc import Callable, Mapping
from typing import Any

import click

Command = Callable[..., Any]
Flags = Mapping[str, Mapping[str, Any]]  # "--flag" or "--flag parameter" -> the arguments of click.option


class _GroupedOption(click.Option):
    def __init__(self, *arguments: Any, group: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.group = group


class GroupedHelpCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                groups.setdefault(getattr(parameter, "group", "Options"), []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)


def with_option_group(command: Command, group: str, flags: Flags) -> Command:
    for declaration, settings in reversed(list(flags.items())):
        command = click.option(*declaration.split(), cls=_GroupedOption, group=group, **settings)(command)
    return command
