"""Puts the C kernel's twins in the place of the methods that every read and commit goes through.

Each does the usual case by itself, and calls the Python method that it replaces for any other. So the Python
is all that has to be read to know what they do, and a change to one of these methods must look at `txn.c`.
"""

from time import monotonic

from asyncdb import _limits
from asyncdb._containers.edits import Reads
from asyncdb._containers.host import UnawaitedLookup
from asyncdb._containers.items import MISSING, Items
from asyncdb._containers.map import Map
from asyncdb._native import NATIVE, kernel
from asyncdb._objects.persistent import CONTAINERS, Container, Persistent
from asyncdb._objects.registry import PLAIN_CLASSES
from asyncdb._objects.unknown import reference_name
from asyncdb._txn.monitor import Counts
from asyncdb._txn.txn import INSTANCE_SIZE, Txn

OVERRIDDEN: dict[type, tuple[str, ...]] = {
    Txn: (
        "adopt",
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
}


def override() -> None:
    if not NATIVE:
        return
    classes = (Txn, Counts, Persistent, Container, Map, Items, Reads, UnawaitedLookup)
    others = (CONTAINERS, PLAIN_CLASSES, MISSING, INSTANCE_SIZE, _limits, reference_name, monotonic)
    kernel.bind_classes(*classes, *others)
    for cls, names in OVERRIDDEN.items():
        for name in names:
            type.__setattr__(cls, name, kernel.twin_of(name, getattr(cls, name)))
