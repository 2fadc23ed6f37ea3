"""Dropping the attributes of objects that a pack has removed."""

from asyncdb._containers.view import View
from asyncdb._database.attributes.entries import OBJECTS, oid_at, operation_of, split_key, subtree_range
from asyncdb._database.attributes.map import AttributeEdit
from asyncdb._database.core import Core
from asyncdb._database.extension import HIDDEN
from asyncdb._database.session import Session
from asyncdb._database.writing.request import Request
from asyncdb._model import ATTRIBUTES_OID, FIRST_OID

PAGE = 4096
LOADED_AT_ONCE = 64


async def drop_orphaned_attributes(core: Core) -> int:
    """Call it after a pack has removed records. It commits in hidden steps, and returns how many it dropped.

    Oids are never reused, so this cannot conflict. One that is set meanwhile waits for the next pack.
    """
    await core.storage.refresh()
    session = Session(core, read_only=True)
    try:
        cursor = View[bytes](session, ATTRIBUTES_OID, None).scan(*subtree_range(OBJECTS))
        dropped, page = 0, dict[bytes, int]()
        while step := await cursor.next():
            page[step[0]] = oid_at(split_key(step[0])[0])
            if len(page) == PAGE:
                dropped += await _drop_among(core, session.at, page)
                page = {}
            if session.turn_is_due():
                await session.turn()
        return dropped + await _drop_among(core, session.at, page)
    finally:
        session.close(committed=False)


async def _drop_among(core: Core, at: int, oids_by_key: dict[bytes, int]) -> int:
    def find_missing() -> set[int]:
        # Asks the backend, since the cache may still hold what was removed.
        oids = sorted({oid for oid in oids_by_key.values() if oid >= FIRST_OID})
        missing = set[int]()
        for start in range(0, len(oids), LOADED_AT_ONCE):
            some = oids[start : start + LOADED_AT_ONCE]
            revisions = core.backend.load(some, at)
            missing.update(oid for oid, revision in zip(some, revisions, strict=True) if revision is None)
        return missing

    missing = await core.storage.call(find_missing)
    keys = [key for key, oid in oids_by_key.items() if oid in missing]
    if keys:
        edit = AttributeEdit(dict.fromkeys(keys), [operation_of(key, None) for key in keys], core.attributes)
        request = Request(at, {}, [edit])
        request.flags = HIDDEN
        await core.writer.commit(request)
    return len(keys)
