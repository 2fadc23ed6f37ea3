"""The marking phase of a pack: which objects can still be reached, told from record headers alone."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal

from asyncdb import _record as record
from asyncdb._errors import CorruptionError
from asyncdb._model import FIRST_OID, Logged
from asyncdb._native import NATIVE, kernel

RESERVED = range(FIRST_OID)
"""The roots of every pack."""
BATCH = 1000
PAGE_BITS = 10
PAGE_MASK = (1 << PAGE_BITS) - 1

Load = Callable[[Sequence[int]], Iterable[bytes | None]]
"""Gives, in order, each oid's record at the horizon, or `None`. It may be lazy, and may cut the state off."""


class OidSet:
    """Oids come in dense runs with gaps between, so pages of bits hold them in a quarter of a byte each."""

    def __init__(self) -> None:
        self._pages: dict[int, int] = {}
        self._size = 0

    def add(self, oid: int) -> bool:
        """True if `oid` was not there."""
        number, bit = oid >> PAGE_BITS, 1 << (oid & PAGE_MASK)
        page = self._pages.get(number, 0)
        if page & bit:
            return False
        self._pages[number] = page | bit
        self._size += 1
        return True

    def update(self, oids: Iterable[int]) -> None:
        for oid in oids:
            self.add(oid)

    def __contains__(self, oid: int) -> bool:
        return bool(self._pages.get(oid >> PAGE_BITS, 0) >> (oid & PAGE_MASK) & 1)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[int]:
        """In rising order."""
        for number, page in sorted(self._pages.items()):
            while page:
                lowest = page & -page
                yield (number << PAGE_BITS) + lowest.bit_length() - 1
                page ^= lowest


class OidTable:
    """A number for each oid, at first 0. They lie in pages, which are arrays of `typecode`."""

    def __init__(self, typecode: Literal["B", "I", "Q"]) -> None:
        self._blank = array(typecode, [0]) * 128
        self._pages: defaultdict[int, array[int]] = defaultdict(self._blank.__copy__)

    def get(self, oids: list[int]) -> list[int]:
        if NATIVE and (found := kernel.exchange_numbers(self._pages, oids)):
            return found
        page_of, blank = self._pages.get, self._blank
        return [page_of(oid >> 7, blank)[oid & 127] for oid in oids]

    def put(self, oids: list[int], numbers: list[int]) -> list[int]:
        """Returns the number that each replaced."""
        if NATIVE and (replaced := kernel.exchange_numbers(self._pages, oids, numbers)):
            return replaced
        pages, replaced = self._pages, []
        for oid, number in zip(oids, numbers, strict=True):
            page = pages[oid >> 7]
            replaced.append(page[oid & 127])
            page[oid & 127] = number
        return replaced

    def first_in(self, start: int, stop: int) -> int | None:
        """The lowest oid in that range whose number is not 0."""
        for number in sorted(number for number in self._pages if start >> 7 <= number <= stop >> 7):
            for oid, found in enumerate(self._pages[number], number << 7):
                if found and start <= oid < stop:
                    return oid
        return None


class Reachability:
    """The objects whose revision at the horizon a pack must keep. `oid in it` tells."""

    def __init__(self, load: Load) -> None:
        self._load = load
        self._seen = OidSet()
        self._reached = OidSet()

    def __contains__(self, oid: int) -> bool:
        return oid in self._reached

    def __len__(self) -> int:
        return len(self._reached)

    def mark(self, roots: Iterable[int], report: Callable[[int], None] | None = None) -> OidSet:
        """Marks all that `roots` reach, and returns the objects that no earlier call had reached.

        An oid with no record is skipped. `report` is told, after each batch, how many objects are marked.
        If this raises, the marks are incomplete for good: give up the pack.
        """
        newly_reached = OidSet()
        pending = array("Q", filter(self._seen.add, roots))
        while pending:
            # Sorted, because neighbouring oids tend to be neighbours in the index and in the log.
            batch = sorted(pending[-BATCH:])
            del pending[-BATCH:]
            for oid, data in zip(batch, self._load(batch), strict=True):
                if data:
                    self._reached.add(oid)
                    newly_reached.add(oid)
                    pending.extend(filter(self._seen.add, references(oid, data)))
            if report:
                report(len(self))
        return newly_reached


def roots_of(transactions: Iterable[Logged]) -> Iterator[int]:
    """What commits after the horizon keep alive: the objects that they wrote or referred to."""
    for transaction in transactions:
        for oid, data in transaction.records:
            yield oid
            if data:
                yield from references(oid, data)


def references(oid: int, data: bytes) -> tuple[int, ...]:
    """The oids that object `oid`, whose record is `data`, refers to."""
    try:
        return record.decode(data).oids
    except ValueError as error:
        raise CorruptionError(
            f"The record of object {oid} is damaged ({error}), so a pack cannot tell what it refers to. "
            "Restore a backup, or copy the sound part to a new database with `asyncdb salvage SRC DST`."
        ) from None
