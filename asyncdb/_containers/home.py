"""Finding the transaction that reaches a new table.

A table needs oids before the commit, but one in a field, as in `tx.root["shop"] = Shop(users=Table())`, was
never told where it went. So the open transactions are searched for it: all in step and from their newest
changes back, which finds a table that was just put somewhere at once, however much they hold.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import cast

from asyncdb._containers.host import Host, StoredContainer, participant_of
from asyncdb._containers.items import Items
from asyncdb._errors import Error
from asyncdb._objects import codec
from asyncdb._objects.flatten import Refusal
from asyncdb._objects.persistent import Persistent, workspace_of
from asyncdb._objects.workspace import Workspace, open_for_writing


async def workspace_reaching(table: Persistent) -> Workspace | None:
    trails = deque((each, trail) for each in open_for_writing() for trail in _starts(each))
    seen: dict[int, Persistent] = {}
    while trails and workspace_of(table) is None:
        workspace, trail = trails.popleft()
        if workspace.closed or (holder := next(trail, None)) is None:
            continue
        trails.append((workspace, trail))
        for obj in _new_objects_in(holder, workspace):
            if obj is table:
                return workspace
            if id(obj) not in seen:
                seen[id(obj)] = obj
                trails.append((workspace, _contents(obj)))
        if (host := cast(Host, workspace.host)).turn_is_due():
            await host.turn()
    return workspace_of(table)


def _starts(workspace: Workspace) -> list[Iterator[object]]:
    participants = cast(Host, workspace.host).participants.values()
    return [
        *(each.held() for each in participants if isinstance(each, Items)),
        *(
            (holder for obj in reversed(objects) for holder in _contents(obj))
            for objects in (workspace.assigned, workspace.new, workspace.loaded)
        ),
    ]


def _contents(obj: Persistent) -> Iterator[object]:
    if not isinstance(obj, StoredContainer):
        yield obj
    elif isinstance(items := participant_of(obj), Items):
        yield from items.held()


def _new_objects_in(holder: object, workspace: Workspace) -> list[Persistent]:
    """Those that its record would refer to. Nothing is adopted."""
    found: list[Persistent] = []

    def refer(obj: Persistent) -> tuple[int, str]:
        if workspace_of(obj) is None:
            found.append(obj)
        return 0, ""

    # What cannot be stored is for its own commit to refuse.
    with suppress(Refusal, Error):
        if isinstance(holder, Persistent):
            codec.encode_object(holder, refer, workspace.blob_source)
        else:
            codec.encode_value(holder, refer, workspace.blob_source)
    return found
