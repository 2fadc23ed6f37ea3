"""Puts the C kernel's twins in the place of the methods that every read and commit goes through.

Each does the usual case by itself, and calls the Python method that it replaces for any other. So the Python
is all that has to be read to know what they do, and a change to one of these methods must look at its twin,
in `txn.c` or `commit.c`.
"""

from time import monotonic

from asyncdb import _limits
from asyncdb._containers.edits import Reads
from asyncdb._containers.host import OPEN_FOR_WRITING, UnawaitedLookup
from asyncdb._containers.items import MISSING, Items
from asyncdb._containers.map import Map
from asyncdb._model import MEMBERSHIP_OID, Logged
from asyncdb._native import NATIVE, kernel
from asyncdb._objects.persistent import CONTAINERS, Container, Persistent
from asyncdb._objects.registry import PLAIN_CLASSES
from asyncdb._objects.unknown import reference_name
from asyncdb._txn import commit
from asyncdb._txn.batch import NOTHING, RECORD_OVERHEAD, Batch, Request
from asyncdb._txn.monitor import Counts
from asyncdb._txn.txn import INSTANCE_SIZE, SNAPSHOT_ROOM, Txn

OVERRIDDEN: dict[object, tuple[str, ...]] = {
    Txn: (
        "__init__",
        "adopt",
        "close",
        "container",
        "entry_nowait",
        "instance_nowait",
        "load",
        "object_nowait",
        "reference",
        "stage",
    ),
    Map: ("__setitem__", "_lookup"),
    Persistent: ("__setattr__",),
    commit: ("prepare",),
    Batch: ("add",),
}


def override() -> None:
    if not NATIVE:
        return
    kernel.bind_classes(
        *(Txn, Counts, Persistent, Container, Map, Items, Reads, UnawaitedLookup, Request, Batch, Logged),
        *(CONTAINERS, PLAIN_CLASSES, MISSING, INSTANCE_SIZE, _limits, reference_name, monotonic),
        *(SNAPSHOT_ROOM, OPEN_FOR_WRITING, NOTHING, MEMBERSHIP_OID, RECORD_OVERHEAD),
    )
    for holder, names in OVERRIDDEN.items():
        for name in names:
            setattr(holder, name, kernel.twin_of(name, getattr(holder, name)))
