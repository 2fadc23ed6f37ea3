"""The `asyncdb` command. Each subcommand is a function, plain or async, in a module beside this one.

The exit status is 0, 1 for a problem found or an error, and 2 for a wrong call.
"""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from asyncdb import __version__
from asyncdb._location import without_passwords
from asyncdb._native import IN_USE
from asyncdb._tools.cli.export import export, import_, import_zodb
from asyncdb._tools.cli.inspect import inspect
from asyncdb._tools.cli.looking import browse, info, log, query, show
from asyncdb._tools.cli.maintenance import backup, change_key, pack, prune, reindex, restore, salvage, verify
from asyncdb._tools.cli.output import print_line, printing_warnings, reporting_errors
from asyncdb._tools.cli.shell import shell
from asyncdb._tools.viewing.display import printable


class _Commands(TyperGroup):
    # Newer typers have a copy of click inside, so its classes have no one public name.
    def invoke(self, ctx: Any) -> Any:
        """A complaint about a wrong call quotes the arguments, and one may be a URL with a password."""
        try:
            with printing_warnings():
                return super().invoke(ctx)
        except Exception as error:
            if isinstance(message := vars(error).get("message"), str):
                vars(error)["message"] = printable(without_passwords(message))
            raise


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print_line(f"asyncdb {__version__} ({IN_USE})")
        raise typer.Exit


@app.callback()
def asyncdb(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Look into an asyncdb database and maintain it. No command needs the application's classes."""


COMMANDS = (
    info,
    show,
    query,
    log,
    browse,
    shell,
    verify,
    pack,
    backup,
    restore,
    prune,
    change_key,
    reindex,
    salvage,
    export,
    import_,
    import_zodb,
    inspect,
)
for command in COMMANDS:
    app.command(command.__name__.strip("_").replace("_", "-"))(reporting_errors(command))


def main() -> None:
    app(prog_name="asyncdb")
