"""Help in sections, so that a command's own few flags are not lost among the shared ones."""

from collections.abc import Callable, Mapping
from typing import Any

import click

Command = Callable[..., Any]
Flags = Mapping[str, Mapping[str, Any]]  # "--flag" or "--flag parameter" -> the arguments of click.option


class _SectionOption(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def with_section(command: Command, section: str, flags: Flags) -> Command:
    for declaration, settings in reversed(list(flags.items())):
        command = click.option(*declaration.split(), cls=_SectionOption, section=section, **settings)(command)
    return command
