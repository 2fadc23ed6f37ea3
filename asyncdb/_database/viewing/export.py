"""Everything that the root reaches, every file and every attribute, as one small dict after another."""

from array import array
from collections.abc import AsyncIterator, Iterable
from typing import NamedTuple

from asyncdb._database.viewing.reader import RECORDS_AT_ONCE, Reader, StoredObject, plain_blob
from asyncdb._engine.reachability import OidSet
from asyncdb._errors import CorruptionError
from asyncdb._model import ROOT_OID
from asyncdb._objects.blob import Blob


class Exported(NamedTuple):
    fields: dict[str, object]
    blobs: Iterable[Blob] = ()


def plain_object(stored: StoredObject) -> dict[str, object]:
    return {
        "oid": stored.oid,
        "class": stored.class_name,
        "version": stored.version,
        "tid": stored.tid,
        "state": stored.state,
    }


async def everything(reader: Reader) -> AsyncIterator[Exported]:
    """A missing or unreadable object raises only at the end, so that it costs the user nothing else."""
    seen, missing = OidSet(), OidSet()
    pending = array("Q", filter(seen.add, [ROOT_OID]))
    while pending:
        oids = pending[-RECORDS_AT_ONCE:].tolist()
        del pending[-RECORDS_AT_ONCE:]
        await reader.prefetch(oids)
        for oid in oids:
            try:
                stored = await reader.object_at(oid)
            except CorruptionError:
                stored = None
            if stored is None:
                missing.add(oid)
                continue
            pending.extend(filter(seen.add, stored.oids))
            yield Exported({"type": "object", **plain_object(stored)}, map(reader.blob, stored.blobs))
            if stored.has_entries:
                async for entry in reader.entries(oid):
                    pending.extend(filter(seen.add, entry.oids))
                    fields = {"type": "entry", "oid": oid, "key": entry.key, "value": entry.value}
                    yield Exported(fields, map(reader.blob, entry.blobs))
    async for path, blob in reader.files():
        yield Exported({"type": "file", "path": path, "value": plain_blob(blob)}, [blob])
    async for target, key, value in reader.attributes():
        if isinstance(target, str):
            yield Exported({"type": "attribute", "path": target, "key": key, "value": value})
        elif target in seen:
            yield Exported({"type": "attribute", "oid": target, "key": key, "value": value})
    if missing:
        raise CorruptionError(
            f"{len(missing):,} of the objects that are referred to are missing or damaged, the first being "
            f"{next(iter(missing))}. All else was exported. Run `asyncdb verify`."
        )
