"""What the databases of format 1 in this folder hold. Stored names are fixed here, and must never change."""

import collections
import enum
import ipaddress
import random
import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import attrs
import pydantic

import asyncdb


@asyncdb.register(name="fixture.Thing")
@dataclass
class Thing(asyncdb.Persistent):
    value: Any
    tags: list = field(default_factory=list)


@asyncdb.register(name="fixture.Colour")
class Colour(enum.Enum):
    RED = 1


@asyncdb.register(name="fixture.Access")
class Access(enum.Flag):
    READ = 1
    WRITE = 2


@asyncdb.register(name="fixture.Point")
class Point(NamedTuple):
    x: int
    y: int


@asyncdb.register(name="fixture.Size")
@dataclass(frozen=True, slots=True)
class Size:
    width: int


@asyncdb.register(name="fixture.Label")
@attrs.define
class Label:
    text: str


@asyncdb.register(name="fixture.Link")
class Link(pydantic.BaseModel):
    url: pydantic.HttpUrl
    seen: datetime


AMBIGUOUS = datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo"))
VALUES = [
    *(None, True, -(2**80), 0.1, 1j, "ångström\0", b"\0\xff", Decimal("1.10"), Fraction(1, 3), UUID(int=7)),
    *((1, [2]), {1: {2}}, frozenset([3]), bytearray(b"a"), range(1, 9, 2), slice(1, 2)),
    *(collections.OrderedDict(a=1), collections.deque([1], 5), collections.Counter("aab")),
    *(collections.defaultdict(list, a=[1]), collections.ChainMap({"a": 1}), collections.UserList([1])),
    *(date(2024, 2, 29), time(1, 2, 3, 4), AMBIGUOUS, timedelta(-1, 2), timezone(timedelta(hours=2))),
    *(
        PurePosixPath("/a/b"),
        ipaddress.ip_address("::1"),
        ipaddress.ip_network("192.0.2.0/24"),
        re.compile("a+"),
    ),
    *(Colour.RED, Access.READ | Access.WRITE, Point(1, 2), Size(3), Label("a")),
    Link(url="https://example.org/", seen="2024-01-01T00:00:00+01:00"),
]
KEYS = [
    *(None, float("-inf"), -(2**80), -1.5, False, Fraction(1, 3), Decimal("1.10"), 300, 2**80, float("inf")),
    *("", "a\0", b"\xff", UUID(int=7), date(2024, 2, 29), datetime(2024, 1, 1)),
    *(datetime(2024, 1, 1, tzinfo=UTC), AMBIGUOUS, Access.READ, Colour.RED, (), ("a", (1.5, None))),
]
"""In their order."""

# The large blob has a whole block and a tail inside its tree node.
BLOBS = {"empty": b"", "small": b"small", "large": random.Random(1).randbytes(70_000)}
MANY_KEYS = 2500
"""Enough for a tree with inner branches."""
MANY_FILES = 40
LONG_NAME = "n" * 2000
"""So that `MANY_FILES` split the listing."""
ROWS = 60
