"""An import: every line is read and checked first, and then the database is written and marked complete."""

import io
import json
import logging
import os
import re
import sqlite3
import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

from asyncdb import _limits
from asyncdb import _record as record_format
from asyncdb._admin.copying import target_factory
from asyncdb._admin.job import Job
from asyncdb._attrs import entries as attributes
from asyncdb._blobs.listing_format import check_path
from asyncdb._containers import indexes, keys, node
from asyncdb._containers.counter import COUNTER, encode_counter
from asyncdb._containers.definitions import DEFINITIONS, Definitions, Index, decode_definitions
from asyncdb._containers.indexes import NO_ROW, PREFIX_SIZE
from asyncdb._containers.node import CLASS_NAMES, HIDDEN, MAP, TABLE
from asyncdb._containers.references import EXPIRING
from asyncdb._containers.text import Totals
from asyncdb._errors import ClassError, Error, LimitError, StorageError
from asyncdb._location import Location
from asyncdb._model import (
    ATTRIBUTES_OID,
    FILES_OID,
    FIRST_OID,
    MEMBERSHIP_OID,
    ROOT_OID,
    SCHEMA_OID,
    Progress,
)
from asyncdb._objects.blob import DESCRIPTOR
from asyncdb._objects.codec import VALUE
from asyncdb._store.format_file import FIRST, NEWEST
from asyncdb._tools.jsonl import records, table_lines
from asyncdb._tools.target import Target, new_database
from asyncdb._tools.viewing.classless import position_of, value_in

SCRATCH_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -32768;
    CREATE TABLE objects (oid INTEGER PRIMARY KEY, line, class, record, count);
    CREATE TABLE entries (tree, key, line, entry, PRIMARY KEY (tree, key)) WITHOUT ROWID;
    CREATE TABLE referred (oid INTEGER PRIMARY KEY, line);
    CREATE TABLE rows (tree, oid, key, line, indexed, PRIMARY KEY (tree, oid, key)) WITHOUT ROWID;
    CREATE TABLE blobs (digest PRIMARY KEY, descriptor) WITHOUT ROWID;
"""

DESCRIPTION = "Import of an export"
DIGEST = re.compile("[0-9a-f]{64}")
REPORT_EVERY = 256
BYTES_AT_ONCE = 256 * 1024

log = logging.getLogger("asyncdb")

Line = dict[str, Any]


class BadLine(Error):
    def __init__(self, number: int, problem: object) -> None:
        super().__init__(f"Line {number}: {str(problem).removesuffix('.')}. Nothing was imported.")


async def import_lines(
    path: str | None,
    location: Location,
    blobs: str | None,
    blob_key: bytes | None,
    progress: Progress | None,
    key: bytes | None = None,
) -> Counter[str]:
    """With no `path` it reads standard input. Returns the number of lines of each type."""
    factory, job = target_factory(location), Job(None, progress)

    def run() -> Counter[str]:
        with closing(_lines(path, job)) as lines, closing(Scratch(in_memory=key is not None)) as scratch:
            # What is no export at all leaves nothing behind.
            first = list(islice(lines, 1))
            if not first:
                raise Error("The export is empty. Nothing was imported.")
            with new_database(factory, blob_key, key, job, DESCRIPTION) as target:
                work = _Import(target, scratch, job, blobs)
                work.read(chain(first, lines))
                work.write()
                return work.counts

    try:
        return await job.run(run)
    except sqlite3.Error as error:
        raise StorageError(
            f"The import's temporary file failed ({error}). Nothing was imported. Set TMPDIR to a folder "
            "with more room."
        ) from None


def _lines(path: str | None, job: Job) -> Generator[tuple[int, Line], None, None]:
    with open(sys.stdin.fileno() if path is None else path, "rb", closefd=path is not None) as file:
        size, number = os.fstat(file.fileno()).st_size if file.seekable() else 0, 0
        encoding = json.detect_encoding(file.peek(4)[:4])
        try:
            for number, text in enumerate(io.TextIOWrapper(file, encoding, "surrogateescape"), 1):
                if number % REPORT_EVERY == 1:
                    job.report("Reading lines", file.tell() if size else number, size)
                if text := text.strip(" \t\r\n\ufeff\x1a"):
                    yield number, _parsed(number, text)
        except UnicodeDecodeError:
            raise BadLine(number + 1, f"from here on the text is not {encoding}") from None


def _parsed(number: int, text: str) -> Line:
    try:
        text.encode()
        line = json.loads(text)
    except UnicodeEncodeError:
        raise BadLine(number, "it is not UTF-8. Save the file as UTF-8, or unpack it first") from None
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise BadLine(
            number, f"it is no whole JSON object ({problem}). An export has one on each line"
        ) from None
    except (ValueError, RecursionError) as error:
        raise BadLine(number, error) from None
    if type(line) is not dict or line.get("type") not in ("object", "entry", "schema", "file", "attribute"):
        raise BadLine(number, 'it is no JSON object whose "type" is object, entry, schema, file or attribute')
    return line


@contextmanager
def _blaming(number: int) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise BadLine(number, f"it lacks {error}") from None
    except RecursionError:
        raise BadLine(number, "a value is nested too deep") from None
    except (ValueError, TypeError, ClassError, LimitError) as error:
        raise BadLine(number, error) from None


class _Import:
    def __init__(self, target: Target, scratch: "Scratch", job: Job, blobs: str | None) -> None:
        self.counts = Counter[str]()
        self._target, self._scratch, self._job, self._blobs = target, scratch, job, blobs
        self._written = 0

    # Reading

    def read(self, lines: Iterable[tuple[int, Line]]) -> None:
        readers: dict[str, Callable[[int, Line], int | None]] = {
            "object": self._object,
            "entry": self._entry,
            "schema": self._schema,
            "file": self._file,
            "attribute": self._attribute,
        }
        marks, number = set[str](), 0
        for number, line in lines:
            with _blaming(number):
                if line.get("format", FIRST) not in range(FIRST, NEWEST + 1):
                    raise ValueError(
                        f"its format is {line['format']!r:.20}, and this release knows 1 to {NEWEST}"
                    )
                self._target.need_format(int(line.get("format", FIRST)))
                self._target.retire_oids(records.checked_oid(line.get("next_oid", FIRST_OID)))
                records.join_shared(line)
                if earlier := readers[line["type"]](number, line):
                    raise ValueError(f"line {earlier} has the same {line['type']}")
            marks |= line.keys() & {"format", "last"}
            self.counts[line["type"]] += 1
        if marks == {"format"}:
            raise BadLine(number, 'the export ends here, but no line has `"last": true`, so it was cut short')
        if self._scratch.class_of(ROOT_OID) != MAP:
            raise BadLine(1, f"the export lacks the root, which is the {MAP} with oid 0")
        if dangling := self._scratch.first_dangling():
            raise BadLine(dangling[1], f"it refers to object {dangling[0]}, which the export lacks")

    def _object(self, number: int, line: Line) -> int | None:
        oid, name = records.checked_oid(line["oid"]), records.checked_name(line["class"])
        state, record, count = line["state"], None, None
        if name in (MAP, TABLE, COUNTER) and type(state) is not dict:
            raise ValueError(f"the state of an {name} is a JSON object")
        if name in (MAP, TABLE):
            if type(count := state.get("count")) not in (int, type(None)) or not 0 <= (count or 0) < 2**63:
                raise ValueError(f"{count!r:.80} is no count")
        elif name == COUNTER:
            value = value_in(self._record(VALUE, 1, state["value"]))
            if type(value) is not int:
                raise ValueError(f"a counter's value is an int, not {value!r:.80}")
            record = encode_counter(value)
        elif name in CLASS_NAMES:
            raise ValueError(f"an {name} is no object of an export")
        else:
            record = self._record(name, records.checked_version(line.get("version", 1)), state)
            self._scratch.add_references(record_format.decode(record).oids, number)
        if name == TABLE:
            definitions = table_lines.import_definitions(line.get("definitions"), state)
            self._target.need_format(definitions.format)
            self._scratch.add_entry(oid, DEFINITIONS, number, definitions.encode())
        return self._scratch.add_object(oid, number, name, record, count)

    def _record(self, name: str, version: int, plain: object) -> bytes:
        record = records.record_of(name, version, plain, self._blob)
        value_in(record)  # What could not be loaded is refused now.
        return record

    def _entry(self, number: int, line: Line) -> int | None:
        container, value = records.checked_oid(line["oid"]), line["value"]
        kind = self._scratch.class_of(container)
        if kind not in (MAP, TABLE):
            raise ValueError(f"no line before it has a map or a table with oid {container}")
        position, key_record = self._key(line)
        record = self._record(VALUE, 1, value)
        is_reference = type(value) is dict and "$ref" in value
        stored = node.with_key_record(
            key_record, node.reference_entry(value["$ref"]) if is_reference else node.value_entry(record)
        )
        self._scratch.add_references(node.referents([stored])[0], number)
        if kind == TABLE:
            if not is_reference or value["$class"] in (MAP, TABLE, COUNTER):
                raise ValueError("the value of a table's entry is a reference to an object, and no container")
            self._scratch.add_row(container, value["$ref"], position, number, json.dumps(line.get("indexed")))
        return self._scratch.add_entry(container, position, number, stored)

    def _key(self, line: Line) -> tuple[bytes, bytes | None]:
        """Its position, and its record if it needs one."""
        if type(line["key"]) in (str, int):
            return position_of(line["key"]), None
        record = records.record_of(VALUE, 1, line["key"], self._blob)
        key = value_in(record)
        self._target.need_format(keys.format_of(key))
        try:
            return position_of(key), None if keys.is_plain(key) else record
        except TypeError as error:
            if "position" not in line:
                raise ValueError(f"{error} For an enum member, export again with this release") from None
        position = bytes.fromhex(line["position"])
        if not b"" < position < keys.END or len(position) > _limits.KEY:
            raise ValueError("its `position` is no key's")
        return position, record

    def _schema(self, number: int, line: Line) -> int | None:
        position, key_record = self._key(line)
        stored = node.with_key_record(key_record, node.value_entry(self._record(VALUE, 1, line["value"])))
        self._scratch.add_references(node.referents([stored])[0], number)
        return self._scratch.add_entry(SCHEMA_OID, position, number, stored)

    def _file(self, number: int, line: Line) -> int | None:
        if (path := check_path(line["path"])) == "/":
            raise ValueError("'/' is a folder, not a file")
        return self._scratch.add_entry(FILES_OID, path.encode(), number, self._blob(line["value"]))

    def _attribute(self, number: int, line: Line) -> int | None:
        if "path" in line:
            target = attributes.store_path_of(check_path(line["path"]))
        else:
            target = attributes.store_path_of(records.checked_oid(line["oid"]))
            self._scratch.add_references([line["oid"]], number)
        key = attributes.entry_key(target, attributes.checked_key(line["key"]))
        stored = attributes.encode_entry(attributes.checked_value(line["value"]))
        return self._scratch.add_entry(ATTRIBUTES_OID, key, number, stored)

    def _blob(self, plain: Any) -> bytes:
        digest = plain.get("$blob") if type(plain) is dict else None
        if type(digest) is not str or not DIGEST.fullmatch(digest):
            raise ValueError('a blob is {"$blob": its SHA-256 in hex}')
        if known := self._scratch.blob(digest):
            return known
        if self._blobs is None:
            raise ValueError("it has a blob. Give --blobs the folder that `export --blobs` wrote")
        path = os.path.join(self._blobs, digest)
        if not os.path.isfile(path):
            raise ValueError(f"its blob should be the file {path}, and there is none")
        with open(path, "rb") as file:
            descriptor = self._target.put_blob(file)
        if DESCRIPTOR.unpack(descriptor)[3].hex() != digest:
            raise ValueError(f"the file {path} is damaged: its contents have another SHA-256")
        self._scratch.add_blob(digest, descriptor)
        return descriptor

    # Writing

    def write(self) -> None:
        scratch, target = self._scratch, self._target
        for done, (oid, record) in enumerate(scratch.records()):
            if done % REPORT_EVERY == 0:
                self._job.report("Writing objects", done, self.counts["object"])
            target.put(oid, record)
        for oid, number, name, stated in scratch.containers():
            entries = self._indexed(oid) if name == TABLE else scratch.entries(oid)
            count = self._write_tree(oid, name, entries)
            if stated not in (None, count):
                raise BadLine(
                    number,
                    f"its count is {stated:,}, but the export has {count:,} of its entries. If that is "
                    "meant, correct the count",
                )
        if next(scratch.entries(SCHEMA_OID), None) or target.has_record(SCHEMA_OID):
            self._write_tree(SCHEMA_OID, MAP, scratch.entries(SCHEMA_OID))
        self._write_tree(MEMBERSHIP_OID, HIDDEN, self._memberships())
        self._write_tree(ATTRIBUTES_OID, HIDDEN, scratch.entries(ATTRIBUTES_OID))
        target.put_files(self._batches(self._files()))

    def _write_tree(self, oid: int, name: str, entries: Iterable[tuple[bytes, int, bytes]]) -> int:
        count = 0
        for number, batch in enumerate(self._batches(entries)):
            count = self._target.add_entries(oid, batch, is_new=not number, class_name=name)
        return count

    def _batches(self, entries: Iterable[tuple[bytes, int, bytes]]) -> Iterator[dict[bytes, bytes]]:
        """At least one."""
        batch, size = dict[bytes, bytes](), 0
        for key, _, stored in entries:
            if size > BYTES_AT_ONCE:
                self._job.report("Writing entries", self._written)
                yield batch
                batch, size = {}, 0
            batch[key] = stored
            size += len(key) + len(stored)
            self._written += 1
        yield batch

    def _indexed(self, table: int) -> Iterator[tuple[bytes, int, bytes]]:
        """The table's whole tree."""
        scratch, stale = self._scratch, dict[Index, int]()
        definitions = decode_definitions(next(scratch.entries(table, DEFINITIONS))[2])
        if definitions.expires is not None:
            # A table whose line was taken from another export comes without this one.
            self._schema(0, {"key": {"$tuple": [EXPIRING, table]}, "value": True})
        searched, totals = definitions.text, Totals()
        for done, (oid, number, indexed, record, positions) in enumerate(scratch.rows(table)):
            if done % REPORT_EVERY == 0:
                self._job.report("Indexing rows", done)
            with _blaming(number):
                if record is None:
                    raise ValueError(f"object {oid} is a container, and a table holds none")
                postings, doubtful = table_lines.import_postings(
                    record, definitions, json.loads(indexed), self._target.need_format
                )
                table_lines.check_rules(definitions, postings, self._may_refer)
            stale |= {index: number for index in doubtful if index not in stale}
            row = NO_ROW.moved(oid, dict.fromkeys(positions, 1), postings)
            writes = indexes.row_writes(oid, NO_ROW, row)
            scratch.add_entries(table, number, writes.items())
            if searched is not None:
                totals = totals.after(searched.prefix, writes)
        if searched is not None:
            scratch.add_entry(table, searched.totals_key, 0, totals.encode())
        for index, number in stale.items():
            log.warning(
                "Line %d: its row was edited, and only its class can give its value in the index %s. If that "
                "value has changed, drop the index and add it again.",
                *(number, index),
            )
        return _checked_unique(definitions, scratch.entries(table))

    def _may_refer(self, table: int, oid: int) -> bool:
        """A table that the root no longer reached is gone, as after a pack."""
        return self._scratch.has_row(table, oid) or self._scratch.class_of(table) is None

    def _memberships(self) -> Iterator[tuple[bytes, int, bytes]]:
        for oid, pairs in groupby(self._scratch.memberships(), key=lambda pair: pair[0]):
            if stored := indexes.encode_membership([table for _, table in pairs]):
                yield indexes.membership_key(oid), 0, stored

    def _files(self) -> Iterator[tuple[bytes, int, bytes]]:
        for path, number, descriptor in self._scratch.entries(FILES_OID):
            below = next(self._scratch.entries(FILES_OID, path + b"/"), None)
            if below and below[0].startswith(path + b"/"):
                raise BadLine(number, f"its path is a file, but line {below[1]} has it as a folder")
            yield path, number, descriptor


def _checked_unique(
    definitions: Definitions, entries: Iterable[tuple[bytes, int, bytes]]
) -> Iterator[tuple[bytes, int, bytes]]:
    unique = {index.prefix: index for index in definitions.indexes if index.unique}
    before, its_line = b"", 0
    for key, number, stored in entries:
        if index := unique.get(key[:PREFIX_SIZE]):
            if key[:-8] == before and indexes.is_exclusive(before):
                raise BadLine(
                    number, f"its row and that of line {its_line} are alike in the unique index {index}"
                )
            before, its_line = key[:-8], number
        yield key, number, stored


class StagedRow(NamedTuple):
    oid: int
    line: int
    """Of its first entry."""
    indexed: str
    """The JSON of the postings that this line carries."""
    record: bytes | None
    keys: list[bytes]


class Scratch:
    """Where an import keeps what it has read, in a temporary SQLite file.

    Lines may come in any order and need not fit in memory. From here each tree is read in the order of its
    keys, so each of its nodes is written about once.
    """

    def __init__(self, *, in_memory: bool) -> None:
        """SQLite cannot encrypt, so what is meant for an encrypted database stays `in_memory`."""
        # With no name, SQLite makes a file that it unlinks at once.
        self._connection = sqlite3.connect(":memory:" if in_memory else "")
        if in_memory:
            self._connection.execute("PRAGMA temp_store = MEMORY")
        self._connection.executescript(SCRATCH_TABLES)
        self._run = self._connection.execute

    def close(self) -> None:
        self._connection.close()

    def _one(self, query: str, *arguments: object) -> Any:
        found = self._run(query, arguments).fetchone()
        return found and found[0]

    def add_object(
        self, oid: int, line: int, name: str, record: bytes | None, count: int | None
    ) -> int | None:
        """A container has a count and no record. Returns the line that has this oid already, if any."""
        if self._run(
            "INSERT OR IGNORE INTO objects VALUES (?, ?, ?, ?, ?)", (oid, line, name, record, count)
        ).rowcount:
            return None
        return int(self._one("SELECT line FROM objects WHERE oid = ?", oid))

    def add_entry(self, tree: int, key: bytes, line: int, entry: bytes) -> int | None:
        """Returns the line that has this key already, if any."""
        if self._run("INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?)", (tree, key, line, entry)).rowcount:
            return None
        return int(self._one("SELECT line FROM entries WHERE tree = ? AND key = ?", tree, key))

    def add_entries(self, tree: int, line: int, entries: Iterable[tuple[bytes, bytes | None]]) -> None:
        rows = [(tree, key, line, entry) for key, entry in entries]
        self._connection.executemany("INSERT INTO entries VALUES (?, ?, ?, ?)", rows)

    def add_references(self, oids: Iterable[int], line: int) -> None:
        self._connection.executemany(
            "INSERT OR IGNORE INTO referred VALUES (?, ?)", [(oid, line) for oid in oids]
        )

    def add_row(self, table: int, oid: int, key: bytes, line: int, indexed: str) -> None:
        self._run("INSERT OR IGNORE INTO rows VALUES (?, ?, ?, ?, ?)", (table, oid, key, line, indexed))

    def add_blob(self, digest: str, descriptor: bytes) -> None:
        self._run("INSERT INTO blobs VALUES (?, ?)", (digest, descriptor))

    def blob(self, digest: str) -> bytes | None:
        descriptor: bytes | None = self._one("SELECT descriptor FROM blobs WHERE digest = ?", digest)
        return descriptor

    def class_of(self, oid: int) -> str | None:
        name: str | None = self._one("SELECT class FROM objects WHERE oid = ?", oid)
        return name

    def first_dangling(self) -> tuple[int, int] | None:
        """An oid that is referred to and has no line, with the line that refers to it."""
        query = (
            "SELECT oid, line FROM referred WHERE oid NOT IN (SELECT oid FROM objects) ORDER BY line LIMIT 1"
        )
        found: tuple[int, int] | None = self._run(query).fetchone()
        return found

    def records(self) -> Iterator[tuple[int, bytes]]:
        return self._run("SELECT oid, record FROM objects WHERE record IS NOT NULL ORDER BY oid")

    def containers(self) -> Iterator[tuple[int, int, str, int | None]]:
        """The oid, line, class and stated count of each."""
        return self._run("SELECT oid, line, class, count FROM objects WHERE record IS NULL ORDER BY oid")

    def entries(self, tree: int, low: bytes = b"") -> Iterator[tuple[bytes, int, bytes]]:
        """The key, line and entry of each."""
        query = "SELECT key, line, entry FROM entries WHERE tree = ? AND key >= ? ORDER BY key"
        return self._run(query, (tree, low))

    def rows(self, table: int) -> Iterator[StagedRow]:
        query = (
            "SELECT oid, rows.line, indexed, record, key FROM rows JOIN objects USING (oid) "
            "WHERE tree = ? ORDER BY oid, key"
        )
        for row, entries in groupby(self._run(query, (table,)), key=lambda found: found[0]):
            (_, line, indexed, record, key), *others = entries
            yield StagedRow(row, line, indexed, record, [key, *(other[-1] for other in others)])

    def has_row(self, table: int, oid: int) -> bool:
        return bool(self._one("SELECT 1 FROM rows WHERE tree = ? AND oid = ?", table, oid))

    def memberships(self) -> Iterator[tuple[int, int]]:
        """Each row's oid with each table that holds it."""
        return self._run("SELECT DISTINCT oid, tree FROM rows ORDER BY oid, tree")
