"""Where every block is and where the next may go: the space map, plus what was written since.

The map is an ftree, as of the last checkpoint:

    blocks/<name>           the unit at which the block's extent starts
    free/<class>/<start>    the units in the hole that starts there
    starts/<start>          the same, for finding a hole from its left neighbour
    stops/<stop>            the same, for finding a hole from its right neighbour

Names and units are in hex, cut into several strings since a list of siblings is searched from end to end.

Between checkpoints the map does not change. New blocks go to the end of the file or into the *open
holes*, a bounded choice of the map's holes that every process works out alike. Scanning those thus
finds every block that the map lacks, and shows that nothing there is alive before it is written over.
"""

import zlib
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from hashlib import sha256
from itertools import groupby, islice

from asyncdb._blobs.extent import (
    EXTENT_HEADER,
    EXTENT_MAGIC,
    FULL_EXTENT,
    MAX_UNITS,
    PAGE,
    UNIT,
    Extent,
    Head,
    Sums,
    decode_extent_header,
    decode_head,
    decode_sums,
    encode_extent,
    encode_head,
    encode_sums,
    extent_units,
    sums_size,
)
from asyncdb._blobs.ftree import Editor, Path
from asyncdb._errors import LimitError
from asyncdb._store.disk import Disk, File, read_file
from asyncdb._store.node_cache import CacheBudget

CACHED_PAGES = 4096
"""Of a map that is being rebuilt or checked. The map in use has its share of the budget."""
CACHE_SHARE = 1 / 4

FTREE = "blobs/space.ftree"
SUMS = "blobs/space.sums"
SIZE_CLASSES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, FULL_EXTENT)
"""The smallest hole of each class. Classes keep crumbs from hiding the holes that are of use."""
NAME_LEVELS = 5

_SCAN_UNITS = 2048

CHECKPOINT_BLOCKS = 1024
CHECKPOINT_UNITS = 65_536
"""With `CHECKPOINT_BLOCKS`, this bounds what a process scans, and what a sync of the file has to write."""
OPEN_HOLES_PER_CLASS = 128


# The map


class BadPage(Exception):
    """A page is not what was written: it is damaged, or another process has changed the file."""

    def __init__(self, offset: int) -> None:
        super().__init__(f"the page at offset {offset} fails its checksum")


class CheckedPages:
    """A file read through a bounded cache, each page checked against a CRC that is kept elsewhere.

    Writes stay in memory until `flush`. Without a file they stay there for good.
    """

    def __init__(self, file: File | None, size: int = 0, sums: Sequence[int] = ()) -> None:
        self.size = size
        self.sums = array("I", sums)
        self._file = file
        self._pages: dict[int, bytearray] = {}
        self._changed: set[int] = set()
        self._most_cached = CACHED_PAGES
        self._budget: CacheBudget | None = None
        self._charged = 0

    def charge_to(self, budget: CacheBudget | None) -> None:
        """`None` takes the charge back."""
        self._charge(0)
        self._budget = budget
        if budget is not None:
            self._most_cached = budget.share(CACHE_SHARE) // PAGE
        self._charge(len(self._pages) * PAGE)

    def _charge(self, held: int) -> None:
        if self._budget is not None:
            with self._budget.lock:
                self._budget.held_by_nodes += held - self._charged
            self._charged = held

    @property
    def is_crowded(self) -> bool:
        """Whether it is time to flush."""
        return self._file is not None and len(self._changed) >= CACHED_PAGES

    def read(self, offset: int, size: int) -> bytearray:
        number, start = divmod(offset, PAGE)
        data = (self._pages.get(number) or self._load(number))[start : start + size]
        if start + size > PAGE:
            data += self.read((number + 1) * PAGE, start + size - PAGE)
        return data

    def write(self, offset: int, data: bytes) -> None:
        number, start = divmod(offset, PAGE)
        if start + len(data) > PAGE:
            self.write((number + 1) * PAGE, data[PAGE - start :])
            data = data[: PAGE - start]
        (self._pages.get(number) or self._load(number))[start : start + len(data)] = data
        self._changed.add(number)
        if offset + len(data) > self.size:
            self.size = offset + len(data)

    def flush(self) -> None:
        if self._file is None:
            return
        self.sums.extend([0] * (-(-self.size // PAGE) - len(self.sums)))
        for _, run in groupby(enumerate(sorted(self._changed)), key=lambda pair: pair[1] - pair[0]):
            numbers = [number for _, number in run]
            offset = numbers[0] * PAGE
            data = b"".join([self._pages[number] for number in numbers])
            self._file.write(offset, memoryview(data)[: self.size - offset])
            for number in numbers:
                self.sums[number] = zlib.crc32(self._pages[number])
        self._changed.clear()

    def _load(self, number: int) -> bytearray:
        page = bytearray(PAGE)
        if self._file is not None and number < len(self.sums):
            data = self._file.read(number * PAGE, min(PAGE, self.size - number * PAGE))
            page[: len(data)] = data
            if zlib.crc32(page) != self.sums[number]:
                raise BadPage(number * PAGE)
        if len(self._pages) - len(self._changed) >= self._most_cached:
            self._pages = {changed: self._pages[changed] for changed in self._changed}
        self._pages[number] = page
        self._charge(len(self._pages) * PAGE)
        return page


class SpaceMap:
    """Any method may raise `BadPage`, after which the map is of no more use."""

    def __init__(self, file: File | None, sums: Sums) -> None:
        self.end = sums.end
        """Where the part of the block file that the map describes ends."""
        self._file = file
        self._pages = CheckedPages(file, sums.size, sums.pages)
        self._tree = Editor(self._pages, remembered_depth=4)

    @classmethod
    def load(cls, disk: Disk, stamp: bytes, *, read_only: bool) -> "SpaceMap | None":
        """`None` unless a whole map was saved under this stamp."""
        try:
            file = disk.open(FTREE, "read" if read_only else "write")
        except FileNotFoundError:
            return None
        space_map = None
        try:
            size = file.size()
            sums = decode_sums(read_file(disk, SUMS, sums_size(size)))
            if (sums.stamp, sums.size) == (stamp, size):
                space_map = cls(file, sums)
        except (FileNotFoundError, ValueError):
            pass
        finally:
            if space_map is None:
                file.close()
        return space_map

    @classmethod
    def create(cls, disk: Disk | None) -> "SpaceMap":
        """An empty map in place of the one on the disk, or without a disk, in memory."""
        if disk is not None:
            with closing(disk.open(FTREE, "create")) as file:
                file.truncate(0)
        return cls(disk.open(FTREE, "write") if disk else None, Sums(b"", 1, 0, ()))

    @property
    def is_in_memory(self) -> bool:
        return self._file is None

    def find(self, name: bytes) -> int:
        """Where the block starts, or 0."""
        return self._tree.get(_block_path(name))

    def blocks(self, prefix: str) -> Iterator[tuple[bytes, int]]:
        """The name and start of each block whose name in hex starts with `prefix`, of up to five digits."""
        for rest, start in self._tree.entries((b"blocks", *(digit.encode() for digit in prefix))):
            yield bytes.fromhex(prefix + b"".join(rest).decode()), start

    def add(self, name: bytes, start: int) -> None:
        self._tree.set(_block_path(name), start)

    def remove(self, name: bytes) -> None:
        self._tree.remove(_block_path(name))

    def holes(self, size_class: int) -> Iterator[Extent]:
        """In address order."""
        for digits, units in self._tree.entries((b"free", b"%x" % size_class)):
            start = int(b"".join(digits), 16)
            yield Extent(start, start + units)

    def take(self, hole: Extent) -> None:
        for path in _hole_paths(hole):
            self._tree.remove(path)

    def release(self, extent: Extent) -> None:
        """Makes it a hole, merged with its neighbours. A hole at the end shortens the file instead."""
        start, stop = extent
        if before := self._tree.get((b"stops", *_unit_path(start))):
            self.take(Extent(start - before, start))
        if after := self._tree.get((b"starts", *_unit_path(stop))):
            self.take(Extent(stop, stop + after))
        start, stop = start - before, stop + after
        if stop == self.end:
            self.end = start
        else:
            for path in _hole_paths(Extent(start, stop)):
                self._tree.set(path, stop - start)

    def spill(self) -> None:
        """Keeps a long edit within bounded memory. The stamp must have been changed already."""
        if self._pages.is_crowded:
            self._pages.flush()

    def save(self, disk: Disk, stamp: bytes) -> None:
        """Writes the edits, then the checksums that vouch for them under `stamp`."""
        assert self._file is not None
        self._pages.flush()
        self._file.sync()
        data = encode_sums(Sums(stamp, self.end, self._pages.size, self._pages.sums))
        with closing(disk.open(SUMS, "create")) as file:
            file.write(0, data)
            file.truncate(len(data))
            file.sync()

    def check_pages(self) -> None:
        for offset in range(0, self._pages.size, PAGE):
            self._pages.read(offset, 1)

    def charge_to(self, budget: CacheBudget | None) -> None:
        self._pages.charge_to(budget)

    def close(self) -> None:
        self._pages.charge_to(None)
        if self._file is not None:
            self._file.close()


def _block_path(name: bytes) -> Path:
    digits = name.hex().encode()
    return b"blocks", digits[:1], digits[1:2], digits[2:3], digits[3:4], digits[4:5], digits[NAME_LEVELS:]


def _unit_path(unit: int) -> Path:
    digits = b"%08x" % unit
    return digits[:2], digits[2:3], digits[3:4], digits[4:5], digits[5:6], digits[6:7], digits[7:]


def _hole_paths(hole: Extent) -> tuple[Path, Path, Path]:
    size_class = SIZE_CLASSES[bisect_right(SIZE_CLASSES, hole.stop - hole.start) - 1]
    start = _unit_path(hole.start)
    return (b"free", b"%x" % size_class, *start), (b"starts", *start), (b"stops", *_unit_path(hole.stop))


# The block file, and what was written to it since the map


class Extents:
    def __init__(self, file: File) -> None:
        self.file = file

    def end(self) -> int:
        return max(1, -(-self.file.size() // UNIT))

    def head(self) -> Head:
        """A missing or damaged head has a stamp that no ftree has."""
        try:
            return decode_head(self.file.read(0, UNIT))
        except ValueError:
            return Head(b"")

    def write_head(self, head: Head) -> None:
        self.file.write(0, encode_head(head))

    def length(self, start: int, name: bytes) -> int | None:
        """The block's length, if a sound header at `start` has its name."""
        try:
            found, length = decode_extent_header(start, self.file.read(start * UNIT, EXTENT_HEADER.size))
        except ValueError:
            return None
        return length if found == name else None

    def read(self, start: int, name: bytes, likely_length: int = 4000) -> bytes:
        """The block's body. Raises `ValueError` unless it stands at `start`, unharmed."""
        data = self.file.read(start * UNIT, EXTENT_HEADER.size + likely_length)
        found, length = decode_extent_header(start, data)
        if found != name:
            raise ValueError("one block stands where another should be")
        if length > likely_length:
            body = self.file.read(start * UNIT + EXTENT_HEADER.size, length)
        else:
            body = data[EXTENT_HEADER.size : EXTENT_HEADER.size + length]
        if sha256(body).digest() != name:
            raise ValueError("a block does not hash to its name")
        return body

    def holds(self, start: int, name: bytes, body: bytes) -> bool:
        expected = b"".join(encode_extent(start, name, body)[:2])
        return self.file.read(start * UNIT, len(expected)) == expected

    def write(self, placed: Sequence[tuple[int, bytes, bytes]]) -> None:
        """Writes each start, name and body; neighbours in one call."""
        pieces: list[bytes] = []
        first = stop = 0
        for start, name, body in placed:
            if pieces and start != stop:
                self.file.write(first * UNIT, b"".join(pieces))
                pieces.clear()
            if not pieces:
                first = start
            pieces += encode_extent(start, name, body)
            stop = start + extent_units(len(body))
        if pieces:
            self.file.write(first * UNIT, b"".join(pieces))

    def write_again(self, extent: Extent) -> None:
        """Changes nothing, but has the next sync write the extent."""
        offset = extent.start * UNIT
        self.file.write(offset, self.file.read(offset, extent.stop * UNIT - offset))

    def erase(self, start: int) -> None:
        """Destroys a header, so that no scan finds the block again."""
        self.file.write(start * UNIT, bytes(EXTENT_HEADER.size))

    def scan(self, start: int, stop: int) -> Iterator[tuple[bytes, Extent]]:
        """The name and extent of each sound block that starts in these units, in order."""
        while start < stop:
            units = min(stop - start, _SCAN_UNITS)
            first, data = start, self.file.read(start * UNIT, units * UNIT)
            while (offset := data.find(EXTENT_MAGIC, (start - first) * UNIT)) >= 0:
                start = first + offset // UNIT
                found = None if offset % UNIT else self._sound_block(start, data, offset)
                if found:
                    yield found
                start = found[1].stop if found else start + 1
            start = max(start, first + units)

    def _sound_block(self, start: int, data: bytes, offset: int) -> tuple[bytes, Extent] | None:
        body_at = offset + EXTENT_HEADER.size
        try:
            name, length = decode_extent_header(start, data[offset:body_at])
        except ValueError:
            return None
        body = data[body_at : body_at + length]
        if len(body) < length:
            body = self.file.read(start * UNIT + EXTENT_HEADER.size, length)
        return (name, Extent(start, start + extent_units(length))) if sha256(body).digest() == name else None


class Space:
    def __init__(self, extents: Extents, space_map: SpaceMap, head: Head) -> None:
        self.map = space_map
        self.head = head
        self.end = space_map.end
        self.recent: dict[bytes, Extent] = {}
        """The blocks that the map lacks."""
        self._extents = extents
        self._recent_units = 0
        # The holes as the map has them, and what is left to fill of their open parts. Both are sorted.
        self._opened: list[Extent] = []
        self._holes: list[Extent] = []
        # A block of up to this many units that fits no open hole would fit one after a checkpoint.
        self._fits_closed_hole = 0
        self._fits_no_hole = FULL_EXTENT + 1
        self._open_holes()
        for hole in list(self._holes):
            self._claim_all(extents.scan(*hole))

    @property
    def needs_checkpoint(self) -> bool:
        return len(self.recent) >= CHECKPOINT_BLOCKS or self._recent_units >= CHECKPOINT_UNITS

    def find(self, name: bytes) -> int:
        """Where the block starts, or 0."""
        extent = self.recent.get(name)
        return extent.start if extent else self.map.find(name)

    def catch_up(self, head: Head, end: int) -> bool:
        """Takes in what other processes wrote. False if it is too late for that."""
        missed = head.writes - self.head.writes
        if head.stamp != self.head.stamp or end < self.end or not 0 <= missed <= len(head.offsets):
            return False
        for start in head.offsets[len(head.offsets) - missed :]:
            self._claim_all(self._extents.scan(start, start + 1))
        self._claim_all(self._extents.scan(self.end, end))
        self.head, self.end = head, end
        return True

    def allocate(self, name: bytes, units: int) -> int:
        """Room for a block, by first fit. 0 asks for a checkpoint first, which will open a hole for it."""
        if units < self._fits_no_hole:
            for start, stop in self._holes:
                if stop - start >= units:
                    self._claim(name, Extent(start, start + units))
                    return start
            self._fits_no_hole = units
        if units <= self._fits_closed_hole:
            return 0
        start = self.end
        if start + units > MAX_UNITS:
            raise LimitError("The block file is at its limit of 2 TiB. Remove blobs, then pack.")
        self.end += units
        self._claim(name, Extent(start, self.end))
        return start

    def update_map(self) -> None:
        """Enters the recent blocks in the map, in memory. After that only the map is of use."""
        for name, extent in self.recent.items():
            self.map.add(name, extent.start)
        used = sorted(self.recent.values())
        appended = Extent(self.map.end, self.end)
        self.map.end = self.end
        unused = list(_gaps(appended, _starting_in(appended, used)))
        for hole in self._opened:
            if inside := _starting_in(hole, used):
                self.map.take(hole)
                unused += _gaps(hole, inside)
        for extent in unused:
            self.map.release(extent)

    def _open_holes(self) -> None:
        for size_class in SIZE_CLASSES:
            holes = self.map.holes(size_class)
            budget, smallest = CHECKPOINT_UNITS, FULL_EXTENT
            for hole in islice(holes, OPEN_HOLES_PER_CLASS):
                units = hole.stop - hole.start
                self._opened.append(hole)
                self._holes.append(Extent(hole.start, hole.start + min(units, budget)))
                budget, smallest = budget - units, min(smallest, units)
                if budget <= 0:
                    break
            if budget < 0 or next(holes, None):
                self._fits_closed_hole = smallest
        self._opened.sort()
        self._holes.sort()

    def _claim_all(self, found: Iterable[tuple[bytes, Extent]]) -> None:
        for name, extent in found:
            # A block that the map has too was only written again in its place, to mend it.
            if extent.start >= self.map.end or self.map.find(name) != extent.start:
                self._claim(name, extent)

    def _claim(self, name: bytes, extent: Extent) -> None:
        self.recent[name] = extent
        self._recent_units += extent.stop - extent.start
        index = bisect_right(self._holes, (extent.start, MAX_UNITS)) - 1
        if index >= 0 and extent.start < self._holes[index].stop:
            self._holes[index : index + 1] = _gaps(self._holes[index], [extent])


def fill_map(space_map: SpaceMap, extents: Extents, *, read_only: bool) -> None:
    """Fills an empty map by a scan of the whole file."""
    space_map.end = extents.end()

    def kept() -> Iterator[Extent]:
        for name, extent in extents.scan(1, space_map.end):
            if not space_map.find(name):
                space_map.add(name, extent.start)
                space_map.spill()
                yield extent
            elif not read_only:
                # A second copy would come back after the first was freed.
                extents.erase(extent.start)

    for gap in _gaps(Extent(1, space_map.end), kept()):
        space_map.release(gap)


def _starting_in(whole: Extent, parts: list[Extent]) -> list[Extent]:
    return parts[bisect_right(parts, (whole.start, 0)) : bisect_right(parts, (whole.stop, 0))]


def _gaps(whole: Extent, parts: Iterable[Extent]) -> Iterator[Extent]:
    """What the sorted `parts` leave of `whole`."""
    start = whole.start
    for part in parts:
        if part.start > start:
            yield Extent(start, part.start)
        start = part.stop
    if start < whole.stop:
        yield Extent(start, whole.stop)
