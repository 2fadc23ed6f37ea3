"""How commands print, show their progress, and fail.

Stored text is anybody's, so it reaches a terminal only through `print_line` or `print_json`.
"""

import functools
import inspect
import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, NoReturn, TextIO

import anyio
import typer
from rich import progress as bars
from rich.cells import cell_len
from rich.console import Console

from asyncdb._errors import Error
from asyncdb._location import without_passwords
from asyncdb._model import Progress
from asyncdb._tools.viewing.display import printable

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]

WIDEST_COLUMN = 48


def print_line(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def print_table(rows: Sequence[Sequence[str]], *, numbers: bool = False) -> None:
    """Aligns all columns but the last, `numbers` to the right. Nothing is wrapped or cut, for grep."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [min(WIDEST_COLUMN, max(map(cell_len, column))) for column in zip(*cells, strict=True)]
    for *row, last in cells:
        gaps = [(cell, " " * (width - cell_len(cell))) for cell, width in zip(row, widths, strict=False)]
        print_line("  ".join([*(gap + cell if numbers else cell + gap for cell, gap in gaps), last]))


def print_json(value: object) -> None:
    """One line of ASCII, which is safe in any terminal and any locale."""
    print(json.dumps(value))


def print_json_with_list(fields: Mapping[str, object], name: str, items: Iterable[object]) -> None:
    """An object whose last field is a list, which need not fit in memory."""
    print(json.dumps({**fields, name: []}).removesuffix("]}"), end="")
    for number, item in enumerate(items):
        print(", " * bool(number) + json.dumps(item), end="")
    print("]}")


def fail(message: str) -> NoReturn:
    print_line(f"Error: {without_passwords(message)}", sys.stderr)
    raise typer.Exit(1)


class _WarningPrinter(logging.Handler):
    """Prints each warning once, since a command may come upon its cause several times."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._printed:
            self._printed.add(message)
            cause = f" ({record.exc_info[1]})" if record.exc_info else ""
            print_line(f"Warning: {without_passwords(message + cause)}", sys.stderr)


@contextmanager
def printing_warnings() -> Iterator[None]:
    logger, printer = logging.getLogger("asyncdb"), _WarningPrinter()
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)


def _drop_unwritable_output() -> None:
    """Otherwise Python tries again as it exits, complains, and changes the exit status."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def reporting_errors(command: Callable[..., object]) -> Callable[..., None]:
    """Makes asyncdb's errors and the system's end the command with a message, not a traceback.

    An async command gets an event loop, and Ctrl-C cancels it.
    """

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        try:
            if inspect.iscoroutinefunction(command):
                anyio.run(functools.partial(command, **arguments))
            else:
                command(**arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            raise  # As after `| head`. Typer ends quietly on it.
        except Error as error:
            fail(str(error))
        except OSError as error:
            _drop_unwritable_output()
            fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))

    return run


@contextmanager
def progress_bar(*, wanted: bool = True) -> Iterator[Progress | None]:
    """It leaves nothing on the screen."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(text_format_no_percentage="{task.completed:,.0f}"),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    stage, task = ("Opening", False), display.add_task("Opening", total=None)

    def report(what: str, done: int, total: int) -> None:
        nonlocal stage, task
        if stage != (what, bool(total)):
            # A task that has had a total cannot go back to having none.
            display.remove_task(task)
            stage, task = (what, bool(total)), display.add_task(what, total=total or None)
        display.update(task, completed=done, total=total or None)

    with display:
        yield report
