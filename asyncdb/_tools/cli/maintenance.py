"""The commands that check a database, pack it, change its key, and copy it."""

import signal
from typing import Annotated

import anyio
import typer

from asyncdb._admin.job import Job
from asyncdb._admin.pack import pack as pack_database
from asyncdb._admin.salvage import Salvaged
from asyncdb._admin.salvage import salvage as salvage_database
from asyncdb._admin.verify import reindex as reindex_database
from asyncdb._admin.verify import verify as verify_database
from asyncdb._backup import backup as backing_up
from asyncdb._backup import generations
from asyncdb._backup.backup import Copied
from asyncdb._backup.bucket import Bucket, s3_address
from asyncdb._backup.restore import Keys, restore_with_progress
from asyncdb._database import core_of
from asyncdb._errors import CorruptionError
from asyncdb._tools.cli.arguments import (
    AtOption,
    EncryptOption,
    KeyOption,
    LocationArgument,
    TargetArgument,
    backup_location,
    key_file,
    location,
    moment,
    open_with,
    opened,
    wrong_call,
)
from asyncdb._tools.cli.output import JsonOption, print_json, print_line, print_table, progress_bar
from asyncdb._tools.viewing.display import counted, size_text, time_text
from asyncdb._txn.core import Core
from asyncdb._txn.moments import now

BackupArgument = Annotated[
    str, typer.Argument(parser=backup_location, help="The backup: a folder, a postgresql:// or an s3:// URL.")
]


async def verify(location: LocationArgument, key: KeyOption = None, as_json: JsonOption = False) -> None:
    """Check everything and change nothing. The exit status is 1 if there is a problem."""
    try:
        with progress_bar() as progress:
            async with opened(location, key) as core:
                problems = await verify_database(core, progress)
    except CorruptionError as error:
        problems = [str(error)]
    if as_json:
        print_json({"problems": problems})
    else:
        for problem in problems:
            print_line(problem)
        print_line(f"Found {counted(len(problems), 'problem')}." if problems else "No problems found.")
    if problems:
        raise typer.Exit(1)


async def reindex(location: LocationArgument, key: KeyOption = None, as_json: JsonOption = False) -> None:
    """Rebuild the files that are derived from the log and the blocks."""
    with progress_bar() as progress:
        async with opened(location, key, writable=True) as core:
            await reindex_database(core, progress)
            disk = await core.storage.call(core.backend.usage)
    if as_json:
        return print_json({"disk": disk})
    print_line(f"Reindexed {core.backend.location}.")


async def pack(
    location: LocationArgument,
    keep: Annotated[
        int | None,
        typer.Option(
            parser=moment, metavar="WHEN", help="The history to keep: 7d, or since a date. By default, none."
        ),
    ] = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Drop old history, and whatever nothing reaches any more."""
    if keep is not None and keep > now():
        raise typer.BadParameter("that is in the future, so no history would be kept.", param_hint="'--keep'")
    with progress_bar() as progress:
        async with opened(location, key, writable=True) as core:
            before = await core.storage.call(core.backend.usage)
            await pack_database(core, keep, progress)
            after = await core.storage.call(core.backend.usage)
            horizon = (await core.records.ledger()).horizon
    if as_json:
        return print_json({"horizon": horizon, "disk_before": before, "disk": after})
    sizes = f"{size_text(sum(before.values()))} before, {size_text(sum(after.values()))} now"
    history = f"History begins at {time_text(horizon)}." if horizon else "No history was old enough to drop."
    print_line(f"Packed {core.backend.location}: {sizes}. {history}")
    if after["blobs"]:
        print_line("Freed blocks may still count in that size, until new blobs take their place.")


async def change_key(
    location: LocationArgument,
    key: KeyOption,
    new_key: Annotated[
        bytes, typer.Option("--encrypt-with", parser=key_file, metavar="FILE", help="The new key.")
    ],
) -> None:
    """Replace the key of an encrypted database. No data is rewritten."""
    async with open_with(location, key, writable=True) as db:
        await db.change_key(new_key)
    print_line(f"Only the new key opens {core_of(db).backend.location} now.")


async def salvage(
    source: Annotated[str, typer.Argument(parser=location, help="The damaged database.")],
    target: TargetArgument,
    key: KeyOption = None,
    new_key: EncryptOption = None,
    as_json: JsonOption = False,
) -> None:
    """Copy the sound part of a damaged database to a new one. The exit status is 1 if anything was lost."""
    with progress_bar() as progress, wrong_call():
        salvaged = await salvage_database(source, target, key=key, new_key=new_key, progress=progress)
    if as_json:
        print_json(_plain_salvage(salvaged))
    else:
        _print_salvage(salvaged)
    if not salvaged.is_whole:
        raise typer.Exit(1)


def _plain_salvage(salvaged: Salvaged) -> dict[str, object]:
    return {
        "tid": salvaged.last_tid,
        "commits": salvaged.commits,
        "left_behind": [
            {"file": part.location, "offset": part.offset, "problem": part.problem, "tids": part.tids}
            for part in salvaged.left_behind
        ],
        "lost_blobs": [
            {"holder": blob.holder, "size": blob.size, "digest": blob.digest, "problem": blob.problem}
            for blob in salvaged.lost_blobs
        ],
        "missing_oids": salvaged.missing_oids,
        "key_lost": salvaged.key_lost,
        "source_unfinished": salvaged.source_unfinished,
    }


def _print_salvage(salvaged: Salvaged) -> None:
    last = f", up to {time_text(salvaged.last_tid)} (tid {salvaged.last_tid})" if salvaged.last_tid else ""
    print_line(f"Copied {counted(salvaged.commits, 'commit')}{last}.")
    for part in salvaged.left_behind:
        start = "" if not part.offset else f" from offset {part.offset}"
        print_line(f"Left behind: {part.location}{start}: {part.problem}.")
        if part.tids:
            span = f"from {time_text(part.tids[0])} to {time_text(part.tids[-1])}"
            print_line(f"  That includes {counted(len(part.tids), 'intact commit')}, {span}.")
    for blob in salvaged.lost_blobs:
        print_line(str(blob))
    if salvaged.missing_oids:
        print_line(f"Lost, though still referred to: objects {', '.join(map(str, salvaged.missing_oids))}.")
    if salvaged.key_lost:
        print_line(
            "The blob key was not found, so the copy has a new key, and no blobs or files. If you have the "
            "key, salvage again to a new location with --key-file."
        )
    if salvaged.source_unfinished:
        print_line(
            "The source is a backup, salvage or import that was interrupted, so the copy lacks whatever that "
            "had not reached. If its original is still there, run that again instead."
        )
    if salvaged.is_whole:
        print_line("Nothing was left behind.")


# Backups


async def backup(
    location: LocationArgument,
    target: BackupArgument,
    at: AtOption = None,
    follow: Annotated[bool, typer.Option("--follow", help="Go on copying commits until stopped.")] = False,
    key: KeyOption = None,
    new_key: EncryptOption = None,
    as_json: JsonOption = False,
) -> None:
    """Copy the database with its history. To an earlier backup, only what is new is added."""
    if follow and at is not None:
        raise typer.BadParameter("a backup that follows has no end, so it takes no --at.")
    with progress_bar(wanted=not follow) as progress:
        async with opened(location, key) as core:
            with wrong_call():
                before = await _follow_until_stopped(core, target, new_key) if follow else Copied(0, 0, 0)
                # After a follower, this copies the commits of its last second.
                copied = await backing_up.backup(core, target, at, progress, key=new_key)
    total = Copied(copied.tid, before.commits + copied.commits, before.blocks + copied.blocks)
    _print_copied(total, "backup", as_json)


async def _follow_until_stopped(core: Core, target: str, key: bytes | None) -> Copied:
    failure, copied = None, [Copied(0, 0, 0)]
    with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with anyio.create_task_group() as tasks:

            async def stop_on_signal() -> None:
                await anext(signals)
                tasks.cancel_scope.cancel()

            tasks.start_soon(stop_on_signal)
            try:
                await backing_up.follow(core, target, key=key, on_end=copied.append)
            except Exception as error:
                # The task group would wrap it in an ExceptionGroup.
                failure = error
                tasks.cancel_scope.cancel()
    if failure:
        raise failure
    return copied[-1]


async def restore(
    source: BackupArgument,
    target: TargetArgument,
    at: AtOption = None,
    key: KeyOption = None,
    new_key: EncryptOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a new database from a backup, as of its last commit or of an earlier time."""
    with progress_bar() as progress, wrong_call():
        copied = await restore_with_progress(source, target, at, progress, Keys(key, True, new_key))
    _print_copied(copied, "database", as_json)


def _print_copied(copied: Copied, what: str, as_json: bool) -> None:
    if as_json:
        return print_json(copied._asdict())
    amounts = f"{counted(copied.commits, 'commit')} and {counted(copied.blocks, 'block')}"
    state = f"is as of {time_text(copied.tid)} (tid {copied.tid})" if copied.tid else "has no commits"
    print_line(f"Copied {amounts}. The {what} {state}.")


async def prune(
    url: Annotated[str, typer.Argument(parser=backup_location, help="The backup's s3:// URL.")],
    keep: Annotated[
        int, typer.Option(parser=moment, metavar="WHEN", help="What stays restorable: 30d, or since a date.")
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be removed.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Remove the generations of a backup in S3 that only a restore to an earlier time needs."""
    if (address := s3_address(url)) is None:
        raise typer.BadParameter("only a backup in S3 has generations. Give its s3:// URL.")
    if keep > now():
        raise typer.BadParameter("that is in the future.", param_hint="'--keep'")
    with progress_bar() as progress:
        job = Job(None, progress)
        archive = generations.Archive(Bucket(address, job.check))
        outcome = await job.run(lambda: generations.prune(archive, keep, job.report, dry_run=dry_run))
    if as_json:
        return print_json({"generations": [_plain_generation(*each) for each in outcome], "dry_run": dry_run})
    gone = "would be removed" if dry_run else "removed"
    print_table([[*_generation_cells(each), gone if goes else "kept"] for each, goes in outcome])


def _plain_generation(generation: generations.Generation, goes: bool) -> dict[str, object]:
    head, fault = generation.head, generation.known_fault()
    return {
        "name": generations.folder_name(generation.number),
        "pieces": len(generation.sizes),
        "bytes": sum(generation.sizes.values()),
        "tids": [head.ledger.horizon, head.last] if head and head.is_finished else None,
        "problem": fault and str(fault),
        "removed": goes,
    }


def _generation_cells(generation: generations.Generation) -> list[str]:
    head, span = generation.head, "unfinished"
    if generation.known_fault():
        span = "damaged"
    elif head and head.is_finished:
        start = time_text(head.ledger.horizon) if head.ledger.horizon else "the start"
        span = f"{start} to {time_text(head.last)}" if head.last else "no commits"
    size = f"{counted(len(generation.sizes), 'piece')}, {size_text(sum(generation.sizes.values()))}"
    return [generations.folder_name(generation.number), span, size]
