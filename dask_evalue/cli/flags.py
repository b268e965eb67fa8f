"""Flags in titled sections, and the command class that they share."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from dask_evalue.cli import messages, signals

COUNT: dict[str, Any] = {"type": click.IntRange(min=1), "metavar": "N"}


def flag(declaration: str, help: str, **settings: Any) -> click.Option:
    """A flag with no default of its own, so that one that was not given is never passed on."""
    return click.Option([declaration], help=help, default=None, **settings)


def spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


class Section:
    """Flags that are listed together in the help, and read together."""

    def __init__(self, title: str, *flags: click.Option) -> None:
        self.title = title
        self.flags = flags

    def given(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values of this section's flags that are on the command line."""
        names = [str(flag.name) for flag in self.flags]
        return {name: values[name] for name in names if values.get(name) not in (None, ())}


class Command(click.Command):
    """A command with its flags in sections, plain messages and a truthful exit status."""

    def __init__(self, *args: Any, sections: Sequence[Section], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections = sections
        self.params += [flag for section in sections for flag in section.flags]
        self.params.append(flag("--verbose", "Show Dask's log, and tracebacks.", is_flag=True))

    def invoke(self, ctx: click.Context) -> Any:
        with messages.reported(tracebacks=ctx.params["verbose"]), signals.raised():
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = {flag.name: section.title for section in self.sections for flag in section.flags}
        rows: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                rows.setdefault(titles.get(parameter.name, "Other"), []).append(row)
        for title, section_rows in rows.items():
            with formatter.section(title):
                formatter.write_dl(section_rows)
