"""The lines of an export: all that the root reaches, every file and every attribute."""

from array import array
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from asyncdb._containers.definitions import Definitions
from asyncdb._containers.node import TABLE, VALUE, split_entry, target
from asyncdb._errors import CorruptionError, PackedError
from asyncdb._model import ROOT_OID, SCHEMA_OID
from asyncdb._objects.blob import Blob
from asyncdb._store.reachability import OidSet
from asyncdb._tools.jsonl.table_lines import NEEDS_CLASS, export_definitions, export_postings
from asyncdb._tools.viewing.classless import position_of, value_in
from asyncdb._tools.viewing.plain import plain_with_sharing
from asyncdb._tools.viewing.reader import RECORDS_AT_ONCE, Entry, Reader, plain_object

Fields = dict[str, Any]


class Line(NamedTuple):
    fields: Fields
    blobs: Iterable[Blob] = ()


async def lines_of(reader: Reader, on_damage: Callable[[str], None]) -> AsyncIterator[Line]:
    """It tells `on_damage` what it cannot read and goes on, so that damage costs the user nothing else.

    The first line has the format and the last says that it is, so that an import knows an export cut short.
    """
    held = None
    async for name, lines in _parts(reader):
        try:
            async for line in lines:
                if held is None:
                    line.fields.update(format=reader.core.backend.format, next_oid=await reader.next_oid())
                else:
                    yield held
                held = line
        except CorruptionError as error:
            on_damage(f"{name} is left out, in whole or in part. {error}")
    if held is not None:
        held.fields["last"] = True
        yield held


async def _parts(reader: Reader) -> AsyncIterator[tuple[str, AsyncIterator[Line]]]:
    seen, pending = OidSet(), array("Q")

    def reach(oids: Iterable[int]) -> None:
        pending.extend(filter(seen.add, oids))

    reach([ROOT_OID])
    while pending:
        oids = pending[-RECORDS_AT_ONCE:].tolist()
        del pending[-RECORDS_AT_ONCE:]
        await reader.prefetch(oids)
        for oid in oids:
            yield f"Object {oid}", _object(reader, oid, reach)
    yield "The list of migrations and of tables that expire", _schema(reader)
    yield "The listing of files", _files(reader)
    yield "The container of attributes", _attributes(reader, seen)


async def _object(reader: Reader, oid: int, reach: Callable[[Iterable[int]], None]) -> AsyncIterator[Line]:
    stored = await reader.object_at(oid)
    if stored is None:
        raise CorruptionError("It is referred to, and does not exist.")
    reach(stored.oids)
    fields: Fields = {"type": "object", **plain_object(stored)}
    _mark_shared(fields, "state", stored.record)
    definitions = Definitions()
    if stored.class_name == TABLE:
        definitions = await reader.definitions(oid)
        fields["definitions"] = export_definitions(definitions)
    yield Line(fields, map(reader.blob, stored.blobs))
    if stored.has_entries:
        async for entry in reader.entries(oid):
            reach(entry.oids)
            fields = _entry(oid, entry)
            if definitions.indexes:
                row = target(entry.stored)
                # A damaged row is reported with its own line.
                with suppress(CorruptionError, PackedError, ValueError):
                    record, postings = await reader.record(row), await reader.postings(oid, row)
                    if carried := export_postings(record, definitions, postings):
                        fields["indexed"] = carried
            yield Line(fields, map(reader.blob, entry.blobs))


def _entry(container: int, entry: Entry) -> Fields:
    fields: Fields = {"type": "entry", "oid": container, "key": entry.key, "value": entry.value}
    key_record, rest = split_entry(entry.stored)
    if key_record is not None:
        _mark_shared(fields, "key", key_record)
        try:
            position_of(value_in(key_record))
        except NEEDS_CLASS:
            fields["position"] = entry.position.hex()
    if rest[0] == VALUE:
        _mark_shared(fields, "value", rest[1:])
    return fields


def _mark_shared(fields: Fields, name: str, record: bytes) -> None:
    # Converting it once more is spared where nothing can be shared.
    plain = fields[name]
    parts = plain.values() if isinstance(plain, dict) else plain if isinstance(plain, list) else ()
    may_share = record and any(isinstance(part, dict | list) for part in parts)
    if may_share and (shared := plain_with_sharing(record, f"/{name}")[1]):
        fields["shared"] = fields.get("shared", {}) | shared


async def _schema(reader: Reader) -> AsyncIterator[Line]:
    async for entry in reader.entries(SCHEMA_OID):
        yield Line({"type": "schema", "key": entry.key, "value": entry.value})


async def _files(reader: Reader) -> AsyncIterator[Line]:
    async for path, blob in reader.files.stored_blobs():
        yield Line({"type": "file", "path": path, "value": {"$blob": blob.digest, "size": blob.size}}, [blob])


async def _attributes(reader: Reader, reached: OidSet) -> AsyncIterator[Line]:
    async for owner, key, value in reader.attributes():
        if isinstance(owner, str):
            yield Line({"type": "attribute", "path": owner, "key": key, "value": value})
        elif owner in reached:
            yield Line({"type": "attribute", "oid": owner, "key": key, "value": value})
