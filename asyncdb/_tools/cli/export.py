"""`asyncdb export`, its inverse `asyncdb import`, and `asyncdb import-zodb`."""

import json
import os
import sys
import tempfile
from collections.abc import Iterable
from typing import Annotated

import anyio
import typer

from asyncdb._errors import CorruptionError
from asyncdb._location import MEMORY
from asyncdb._objects.blob import Blob
from asyncdb._tools.cli.arguments import (
    AtOption,
    EncryptOption,
    KeyOption,
    LocationArgument,
    file_path,
    location,
    opened,
)
from asyncdb._tools.cli.output import (
    JsonOption,
    fail,
    print_json,
    print_json_with_list,
    print_line,
    print_table,
    progress_bar,
)
from asyncdb._tools.jsonl.reading import import_lines
from asyncdb._tools.jsonl.writing import lines_of
from asyncdb._tools.viewing.display import counted
from asyncdb._tools.viewing.reader import reading
from asyncdb._tools.zodb import importing
from asyncdb._tools.zodb.walk import Problem, Report

PROBLEM_BYTES_IN_MEMORY = 1024**2

NewLocationArgument = Annotated[
    str, typer.Argument(parser=location, metavar="LOCATION", help="A new folder, or a postgresql:// URL.")
]


async def export(
    location: LocationArgument,
    at: AtOption = None,
    blobs: Annotated[
        str | None,
        typer.Option(
            parser=file_path, metavar="FOLDER", help="Also write each blob there, named by its SHA-256."
        ),
    ] = None,
    key: KeyOption = None,
) -> None:
    """Write all objects, entries, files and attributes to standard output as JSON Lines."""
    if blobs is not None and await anyio.Path(blobs).is_file():
        raise typer.BadParameter(f"{blobs} is a file, not a folder.", param_hint="'--blobs'")
    written, gaps, has_blobs = 0, 0, False

    def on_damage(problem: str) -> None:
        nonlocal gaps
        gaps += 1
        print_line(problem, sys.stderr)

    with progress_bar(wanted=not sys.stdout.isatty()) as progress:
        async with opened(location, key) as core, reading(core, at) as reader:
            if blobs is not None:
                await anyio.Path(blobs).mkdir(parents=True, exist_ok=True)
            async for fields, referred_to in lines_of(reader, on_damage):
                print_json(fields)
                for blob in referred_to:
                    has_blobs = True
                    if blobs is not None:
                        try:
                            await _save(blob, anyio.Path(blobs, blob.digest))
                        except CorruptionError as error:
                            on_damage(f"The blob {blob.digest} is left out. {error}")
                written += 1
                if progress is not None:
                    progress("Writing lines", written, 0)
    if has_blobs and blobs is None:
        print_line("The contents of blobs and files were left out. `--blobs FOLDER` writes them.", sys.stderr)
    if gaps:
        fail(f"The export lacks {counted(gaps, 'missing or damaged part')}, named above. All else is in it.")


async def _save(blob: Blob, path: anyio.Path) -> None:
    """A file has its name only once it is whole, so an export that is run again may skip it."""
    if await path.is_file() and (await path.stat()).st_size == blob.size:
        return
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        async with await partial.open("wb") as file:
            async for chunk in blob.stream():
                await file.write(chunk)
        await partial.replace(path)
    except BaseException:
        await partial.unlink(missing_ok=True)
        raise


def _check_import(target: str, blob_key: bytes | None, key: bytes | None) -> None:
    if target == MEMORY:
        raise typer.BadParameter(f'an import into "{MEMORY}" would be gone at once.')
    if blob_key is not None and key is not None:
        raise typer.BadParameter("--encrypt-with encrypts blobs too, so leave out --key-file.")


async def import_(
    file: Annotated[
        str, typer.Argument(parser=file_path, help="What export wrote, or - for standard input.")
    ],
    target: NewLocationArgument,
    blobs: Annotated[
        str | None, typer.Option(parser=file_path, metavar="FOLDER", help="The folder of export's --blobs.")
    ] = None,
    key: KeyOption = None,
    new_key: EncryptOption = None,
) -> None:
    """Make a database from an export, with the same oids."""
    _check_import(target, key, new_key)
    with progress_bar() as progress:
        counts = await import_lines(None if file == "-" else file, target, blobs, key, progress, new_key)
    print_line(
        f"Imported {counted(counts['object'], 'object')}, {counted(counts['entry'], 'entry', 'entries')}, "
        f"{counted(counts['file'], 'file')} and {counted(counts['attribute'], 'attribute')}."
    )


async def import_zodb(
    data_fs: Annotated[str, typer.Argument(parser=file_path, help="The ZODB's Data.fs. It is only read.")],
    target: NewLocationArgument,
    blob_dir: Annotated[
        str | None, typer.Option(parser=file_path, metavar="FOLDER", help="The ZODB's blob folder.")
    ] = None,
    key: KeyOption = None,
    new_key: EncryptOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a database from a ZODB. The exit status is 1 if anything could not be converted."""
    _check_import(target, key, new_key)
    # With a size of 0 it never goes to a file.
    with tempfile.SpooledTemporaryFile(0 if new_key else PROBLEM_BYTES_IN_MEMORY, "w+") as problems:

        def keep(problem: Problem) -> None:
            plain = {"zodb_oid": problem.zodb_oid, "class": problem.class_name, "problem": problem.text}
            problems.write(json.dumps(plain) + "\n")

        with progress_bar() as progress:
            report = await importing.import_zodb(
                data_fs, target, keep, blob_dir=blob_dir, blob_key=key, key=new_key, progress=progress
            )
        problems.seek(0)
        (_print_json if as_json else _print)(report, problems)
    if report.problems:
        raise typer.Exit(1)


def _print_json(report: Report, problems: Iterable[str]) -> None:
    summary = {
        "objects": report.objects,
        "blobs": report.blobs,
        "classes": report.classes,
        "value_classes": report.value_classes,
        "notes": report.notes,
    }
    print_json_with_list(summary, "problems", map(json.loads, problems))


def _print(report: Report, problems: Iterable[str]) -> None:
    print_line(f"Imported {counted(report.objects, 'object')} and {counted(report.blobs, 'blob')}.")
    for heading, counts in (
        ("These load once their classes derive from asyncdb.Persistent:", report.classes),
        (
            "These values load once their classes are imported, or registered if plain. "
            "One that a function makes stays an Unknown:",
            report.value_classes,
        ),
        ("These work differently now:", report.notes),
    ):
        if counts:
            print_line(heading)
            print_table([("", f"{count:,}", name) for name, count in sorted(counts.items())], numbers=True)
    for problem in map(json.loads, problems):
        print_line(f"Not converted: {problem['class']} {problem['zodb_oid']:#x}: {problem['problem']}.")
    if report.problems:
        print_line(f"The database is ready, but for {counted(report.problems, 'problem')} listed above.")
    else:
        print_line("Everything that the root reaches was converted.")
