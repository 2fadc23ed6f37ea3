"""The `asyncdb` command. Each subcommand is a function in a module of its own.

The exit status is 0, 1 for a problem found or an error, and 2 for a wrong call.
"""

import typer

from asyncdb._cli.inspect import inspect
from asyncdb._cli.output import reporting_errors

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def asyncdb() -> None:
    """Look into an asyncdb database and maintain it."""


for command in (inspect,):
    app.command()(reporting_errors(command))


def main() -> None:
    app(prog_name="asyncdb")
