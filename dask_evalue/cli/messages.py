"""What goes to standard error: notes, warnings and errors, one line each."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from dask_evalue.cli.signals import Stopped
from dask_evalue.errors import EValueWarning

BAD_INPUT = (ValueError, TypeError, OSError, ImportError, MemoryError)


def note(message: object) -> None:
    click.echo(_one_line(message), err=True)


@contextmanager
def reported(tracebacks: bool) -> Iterator[None]:
    """Show warnings and errors as plain lines, and exit with the status that they call for."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *location: object, **more: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            note(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", EValueWarning)
        warnings.showwarning = show_once  # type: ignore[assignment]
        try:
            yield
        except Stopped as stop:
            note(f"Stopped by {stop}.")
            raise click.exceptions.Exit(stop.exit_status) from None
        except BAD_INPUT as error:
            # Click knows how to leave quietly when the reader of a pipe has gone.
            if tracebacks or isinstance(error, BrokenPipeError):
                raise
            raise click.ClickException(_one_line(error) or type(error).__name__) from error


def _one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines() if line.strip())
