"""`asyncdb inspect`: prints one on-disk structure, whoever wrote it."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from asyncdb._attrs import metadata_journal, metadata_tree
from asyncdb._attrs.metadata_files import dump_tree
from asyncdb._blobs import ftree
from asyncdb._store.disk import Disk, File
from asyncdb._store.larch.forest_dump import dump_forest
from asyncdb._store.log import fs2
from asyncdb._store.log.segments import WINDOW, BadRecord, LogReader, Segment
from asyncdb._store.real_disk import RealDisk
from asyncdb._tools.cli.arguments import file_path
from asyncdb._tools.cli.output import JsonOption, fail, print_json, print_json_with_list, print_line

KINDS = "a larch forest's folder, a metadata tree, a segment of the log or an ftree"


def inspect(
    path: Annotated[Path, typer.Argument(help=f"One of: {KINDS}.", readable=False)],
    as_json: JsonOption = False,
) -> None:
    """Print one on-disk structure, telling its kind from its content."""
    path = Path(file_path(str(path)))
    try:
        if path.is_dir():
            _show_forest(path, as_json)
        elif path.is_file():
            _show_file(path, as_json)
        else:
            fail(f"{path} {'is no regular file' if path.exists() else 'does not exist'}. Name {KINDS}.")
    except ValueError as error:
        fail(f"{path} cannot be read: {error}.")


def _show_file(path: Path, as_json: bool) -> None:
    real = path.resolve()
    disk = RealDisk(real.parent)
    with closing(disk.open(real.name, "read")) as file:
        start = file.read(0, 16)
        if start.startswith(metadata_tree.MAGIC):
            _show_metadata(disk, real.name, as_json)
        elif start.startswith(metadata_journal.MAGIC):
            fail(f"{path} is a journal. Name the metadata tree beside it, and the journal is applied.")
        elif start.startswith(fs2.SEGMENT):
            _show_segment(file, path, as_json)
        elif ftree.is_ftree(start):
            _show_ftree(file, as_json)
        else:
            fail(f"{path} is not {KINDS}.")


def _show_forest(path: Path, as_json: bool) -> None:
    if (path / "format").is_file() and not (path / "metadata").is_file():
        fail(f"{path} is a whole database. Name its oids, attrs/tree, blobs/space.ftree or a log/*.fs2.")
    if not (path / "metadata").is_file():
        fail(f"{path} is not {KINDS}.")
    forest = dump_forest(RealDisk(path))
    if as_json:
        return print_json(forest)
    print_line(f"larch forest: keys of {forest['key_size']} bytes, nodes of up to {forest['node_size']}")
    for number, tree in enumerate(forest["trees"], 1):
        print_line(f"tree {number}, keys: {len(tree)}")
        for key, value in tree.items():
            print_line(f"  {key} = {value}")


def _show_metadata(disk: Disk, name: str, as_json: bool) -> None:
    paths = {
        _text(path): {
            _text(key): _text(value) if isinstance(value, bytes) else [_text(item) for item in value]
            for key, value in sorted(attributes.items())
        }
        for path, attributes in dump_tree(disk, name)
    }
    if as_json:
        return print_json(paths)
    print_line(f"metadata tree, paths with keys: {len(paths)}")
    for path, attributes in paths.items():
        print_line(path)
        for key, value in attributes.items():
            print_line(f"  {key} = {value!r}")


def _text(data: bytes) -> str:
    return data.decode(errors="backslashreplace")


def _show_ftree(file: File, as_json: bool) -> None:
    contents = ftree.read_ftree(file.read(0, file.size()))
    if as_json:
        return print_json(contents)
    print_line(f"ftree, entries: {len(contents['entries'])}, free records: {len(contents['free'])}")
    for path, value in contents["entries"].items():
        print_line(f"  {path} = {value}")
    for first, blocks in contents["free"]:
        print_line(f"free: blocks {first} to {first + blocks - 1}")


def _show_segment(file: File, path: Path, as_json: bool) -> None:
    """Prints as it reads, since a segment may be large, and prints all that comes before a flaw."""
    header = fs2.decode_header(file.read(0, fs2.HEADER_SIZE))
    reader = LogReader(Segment(0, file, header, str(path)), file.size())
    flaws: list[BadRecord] = []

    def sound() -> Iterator[fs2.Transaction]:
        try:
            yield from reader.transactions(fs2.HEADER_SIZE, check_data=True, need_seal=False)
        except BadRecord as flaw:
            if not _is_unused(reader, flaw.position):
                flaws.append(flaw)

    if as_json:
        print_json_with_list({"previous": header.previous}, "transactions", map(_plain_transaction, sound()))
    else:
        _print_segment(header.previous, sound())
    for flaw in flaws:
        fail(f"{path} cannot be read past offset {flaw.position}: {flaw.problem}.")


def _is_unused(reader: LogReader, position: int) -> bool:
    """Whether only the zeros that a writer lays ahead of itself follow, or a writer is just filling them."""
    frame = reader.read(position, fs2.FRAME.size)
    rest = (reader.read(start, WINDOW) for start in range(position, reader.end, WINDOW))
    is_blank = all(chunk.count(0) == len(chunk) for chunk in rest)
    return is_blank or reader.segment.file.read(position, fs2.FRAME.size) != frame


def _plain_transaction(transaction: fs2.Transaction) -> dict[str, object]:
    sizes = zip(transaction.oids, transaction.lengths, strict=True)
    records = [{"oid": oid, "size": size} for oid, size in sizes]
    return {"tid": transaction.tid, "packed": transaction.marker == fs2.PACKED, "records": records}


def _print_segment(previous: str, transactions: Iterable[fs2.Transaction]) -> None:
    print_line(f"segment, after {previous}" if previous else "segment, the first of its log")
    for transaction in transactions:
        packed = ", packed" if transaction.marker == fs2.PACKED else ""
        notes = {"user": transaction.user, "description": transaction.description}
        labels = "".join(f", {name} {note!r}" for name, note in notes.items() if note)
        print_line(f"transaction {transaction.tid} at offset {transaction.position}{packed}{labels}")
        for oid, size in zip(transaction.oids, transaction.lengths, strict=True):
            print_line(f"  oid {oid}: {size} bytes" if size else f"  oid {oid}: deleted")
