"""The arguments and flags that commands share, and opening the database that they name."""

import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime
from typing import Annotated

import typer

from asyncdb import _database as opening
from asyncdb._backup.bucket import s3_address
from asyncdb._database import core_of
from asyncdb._location import MEMORY, check_form, folder_of, postgres_url
from asyncdb._tools.cli.key_file import read_key
from asyncdb._tools.cli.times import tid_from
from asyncdb._txn.core import Core


@contextmanager
def wrong_call() -> Iterator[None]:
    """A `ValueError` in the block means that the arguments were wrong."""
    try:
        yield
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


@wrong_call()
def location(text: str) -> str:
    check_form(text)
    return text if text == MEMORY or postgres_url(text) else folder_of(text)


@wrong_call()
def backup_location(text: str) -> str:
    return text if s3_address(text) else location(text)


def file_path(text: str) -> str:
    """A shell leaves the ~ of `--flag=~/name` alone."""
    return text if os.path.lexists(text) else os.path.expanduser(text)


@wrong_call()
def moment(text: str) -> int:
    return tid_from(text, datetime.now(UTC))


@wrong_call()
def key_file(path: str) -> bytes:
    try:
        return read_key(file_path(path))
    except OSError as error:
        # The user may have given the key itself in place of a file's name.
        raise typer.BadParameter(f"that file cannot be read: {error.strerror}.") from None


LocationArgument = Annotated[
    str, typer.Argument(parser=location, help="The database's folder, or a postgresql:// URL.")
]
TargetArgument = Annotated[
    str, typer.Argument(parser=location, help="A folder or a postgresql:// URL for the copy.")
]
PathArgument = Annotated[
    list[str] | None,
    typer.Argument(help="An oid, or keys and fields from the root: orders/1/customer.", show_default=False),
]
KeyOption = Annotated[
    bytes | None,
    typer.Option(
        "--key-file", parser=key_file, metavar="FILE", help="The key or the blob key: raw, hex or base64."
    ),
]
EncryptOption = Annotated[
    bytes | None,
    typer.Option("--encrypt-with", parser=key_file, metavar="FILE", help="Encrypt the target with this key."),
]
AtOption = Annotated[
    int | None,
    typer.Option(parser=moment, metavar="WHEN", help="As it was then: a tid, a date or time, or '2h ago'."),
]


def open_with(
    where: str, key: bytes | None, *, writable: bool = False, create: bool = False
) -> opening.Opening:
    return opening.with_either_key(opening.open(where, read_only=not writable, create=create, blob_key=key))


@asynccontextmanager
async def opened(where: str, key: bytes | None, *, writable: bool = False) -> AsyncIterator[Core]:
    """It never makes a database."""
    async with open_with(where, key, writable=writable) as db:
        yield core_of(db)
