"""How commands print, and how they fail.

Stored text is anybody's, so it reaches a terminal only through `print_line` or `print_json`.
"""

import functools
import json
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn, ParamSpec, TextIO

import typer

from asyncdb._errors import Error

Arguments = ParamSpec("Arguments")
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def escape(text: str) -> str:
    """Spells out what a terminal would obey or hide: control characters, line breaks, direction marks."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def print_line(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(escape(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def print_json(value: object) -> None:
    """One line of ASCII, which is safe in any terminal and any locale."""
    print(json.dumps(value))


def fail(message: str) -> NoReturn:
    print_line(f"Error: {message}", sys.stderr)
    raise typer.Exit(1)


def reporting_errors(command: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Makes asyncdb's errors and the system's end the command with a message, not a traceback."""

    @functools.wraps(command)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        try:
            command(*args, **kwargs)
            sys.stdout.flush()
        except BrokenPipeError:
            raise  # As after `| head`. Typer ends quietly on it.
        except Error as error:
            fail(str(error))
        except OSError as error:
            fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))

    return run
