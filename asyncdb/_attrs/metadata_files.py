"""The tree and the journal in `attrs/`: reading them, appending, and the rotation that replaces them."""

import secrets
import time
import zlib
from array import array
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

from asyncdb._attrs import metadata_journal as journal
from asyncdb._attrs import metadata_tree
from asyncdb._attrs.metadata_journal import (
    WORD,
    Copy,
    Operation,
    Remove,
    Set,
    Unset,
    Value,
    journal_name,
)
from asyncdb._attrs.metadata_tree import (
    FOOTER,
    PAGE_SIZE,
    ROTATED,
    ROTATED_OFFSET,
    Attributes,
    Entries,
    Tree,
    page_checksum,
    page_count,
)
from asyncdb._model import OnWait, WouldBlock
from asyncdb._store.disk import Disk, File, Mode
from asyncdb._store.locks import LockFile, soon
from asyncdb._store.node_cache import CacheBudget, NodeCache

CACHE_SHARE = 1 / 16
# The event loop gets this many reads for one answer, about a millisecond's worth.
NOWAIT_READS = 1000

_CHUNK = 64 * 1024
_NONE = -1
# A lookup that copies send through more entries than this, to no avail, is left to the container.
MOST_DETOURS = 256
# What the event loop may read for one answer, about a millisecond's worth. An entry counts 1 KiB at least.
NOWAIT_BYTES = 256 * 1024

FOLDER = "attrs"
TREE = "attrs/tree"
LOCK = "attrs/lock"
SMALLEST_JOURNAL = 256 * 1024
LARGEST_JOURNAL = 2**31
# A flag that damage has set stays set, so a reader cannot start over for ever.
ATTEMPTS = 5


def write_tree_file(file: File, entries: Callable[[], Entries], tag: int, tid: int) -> int:
    """Fills an empty file with a tree and its checksums, and returns the tree's size. Does not sync."""
    size = metadata_tree.write_tree(entries, file.write, tag, int(time.time()))
    checksums = bytearray()
    for start in range(0, size, 64 * PAGE_SIZE):
        pages = file.read(start, min(64 * PAGE_SIZE, size - start))
        for at in range(0, len(pages), PAGE_SIZE):
            checksums += page_checksum(tag, (start + at) // PAGE_SIZE, pages[at : at + PAGE_SIZE])
    file.write(size, checksums + metadata_tree.encode_footer(metadata_tree.Footer(tid, size, tag)))
    return size


class TreeFile:
    """Read a page at a time, by one thread at a time. A page that fails its checksum raises `ValueError`."""

    def __init__(self, file: File, budget: CacheBudget | None = None) -> None:
        budget = budget or CacheBudget()
        self._file = file
        file_size = file.size()
        footer = file.read(max(0, file_size - FOOTER.size), FOOTER.size)
        self.tid, self._size, self.tag = metadata_tree.decode_footer(footer, file_size)
        self.pages = NodeCache[int, bytes](budget.share(CACHE_SHARE), lambda _, page: len(page), budget)
        self._nowait_reads: int | None = None
        try:
            self.tree = Tree(self._read, self._size)
        except BaseException:
            self.pages.keep_only(())
            raise

    def is_rotated(self) -> bool:
        return self._file.read(ROTATED_OFFSET, len(ROTATED)) != bytes(len(ROTATED))

    def lookup(self, path: bytes, *, wait: bool) -> Attributes:
        self._nowait_reads = None if wait else NOWAIT_READS
        try:
            return self.tree.lookup(path)
        finally:
            self._nowait_reads = None

    def check(self) -> None:
        for number in range(page_count(self._size)):
            self._page(number)

    def _read(self, offset: int, length: int) -> bytes:
        if self._nowait_reads is not None:
            self._nowait_reads -= 1 + length // 256
            if self._nowait_reads < 0:
                raise WouldBlock
        first, start = divmod(offset, PAGE_SIZE)
        end = start + length
        if end <= PAGE_SIZE:
            return self._page(first)[start:end]
        return b"".join(map(self._page, range(first, first + page_count(end))))[start:end]

    def _page(self, number: int) -> bytes:
        try:
            return self.pages.get(number)
        except WouldBlock:
            pass
        read = self._file.read if self._nowait_reads is None else self._file.read_nowait
        start = number * PAGE_SIZE
        page = read(start, min(PAGE_SIZE, self._size - start))
        if page_checksum(self.tag, number, page) != read(self._size + number * WORD.size, WORD.size):
            raise ValueError(f"the page at offset {start} fails its checksum")
        self.pages.add(number, page)
        return page


class TooWinding(Exception):
    """The answer lies behind so many copies that the container gives it sooner."""


class Overlay(NamedTuple):
    """What the journal says of a path."""

    changes: dict[bytes, Value | None]
    """`None` for a key that was unset."""
    tree_path: bytes | None
    """The path in the tree that has its other keys, if any does."""


class JournalFile:
    """A journal, and an index of it that takes about 20 bytes of memory an entry.

    Entries count only once the mark that ends their commit has been read and checked. The index holds no
    strings: a lookup follows a hash chain from the newest entry back, and reads the entries themselves again.
    It is for one thread at a time. Damage raises `ValueError`, after which it must not be used.
    """

    def __init__(self, file: File, tag: int, tid: int) -> None:
        self.file = file
        self.size = file.size()
        self.tid = tid
        self._tag = tag
        journal.decode_header(file.read(0, journal.HEADER.size), tag, self.size)
        # By entry: where it starts (and last, where the next will), its CRC, its hash, the next in its chain.
        self._offsets = array("I", [journal.HEADER.size])
        self._crcs = array("I")
        self._hashes = array("I")
        self._links = array("i")
        self._chains = array("i", [_NONE]) * (self.size // 128 + 1)
        self._copies = array("I")
        self._subtree_path_lengths: set[int] = set()
        self._committed = 0
        self._commit_crc = 0
        self._nowait_bytes: int | None = None

    @property
    def room(self) -> int:
        return self.size - self._offsets[-1]

    def follow(self, most: int) -> bool:
        """Indexes up to `most` of the entries that others have appended. True if none is left."""
        count = journal.decode_header(self.file.read(0, journal.HEADER.size), self._tag, self.size)
        chunk, at = b"", 0
        for _ in range(min(most, count - len(self._links))):
            size = int.from_bytes(chunk[at : at + WORD.size])
            if at + max(size, WORD.size) > len(chunk):
                chunk, at = self.file.read(self._offsets[-1], min(_CHUNK, self.room)), 0
                size = int.from_bytes(chunk[: WORD.size])
                if len(chunk) < size <= self.room:
                    chunk = self.file.read(self._offsets[-1], size)
            entry = chunk[at : at + size]
            self._index(entry, journal.decode_entry(entry))
            at += size
        if count > len(self._links):
            return False
        if count != self._committed:
            raise ValueError("the journal's count does not end a commit")
        return True

    def append(self, operations: Iterable[Operation], tid: int) -> bool:
        """Adds one commit, or returns false if it does not fit. Hold the file's lock, and follow first."""
        seconds, room = int(time.time()), self.room
        entries: list[tuple[bytes, Operation]] = []
        crc = 0
        for operation in operations:
            entry = journal.encode_entry(operation, seconds)
            room -= len(entry)
            if room < 0:
                return False
            crc = zlib.crc32(entry, crc)
            entries.append((entry, operation))
        mark = journal.encode_mark(journal.Mark(self.tid, tid, crc))
        entries.append((journal.encode_entry(mark, seconds), mark))
        if len(entries[-1][0]) > room:
            return False
        self.file.write(self._offsets[-1], b"".join([entry for entry, _ in entries]))
        self.file.write(journal.COUNT_OFFSET, WORD.pack(len(self._links) + len(entries)))
        for entry, operation in entries:
            self._index(entry, operation)
        return True

    def operations(self) -> Iterator[Operation]:
        """Those that lead to `tid`, oldest first."""
        self._nowait_bytes = None
        return map(self._read, range(self._committed))

    def lookup(self, path: bytes, *, wait: bool) -> Overlay:
        self._nowait_bytes = None if wait else NOWAIT_BYTES
        changes: dict[bytes, Value | None] = {}
        before, detours = self._committed, 0
        while detours <= MOST_DETOURS:
            after, replacement = self._last_replacement(path, before)
            detours += 1 + self._gather(path, after, before, changes)
            if not isinstance(replacement, Copy):
                return Overlay(changes, None if replacement else path)
            path, before = replacement.source + path[len(replacement.path) :], after
        raise TooWinding

    def _index(self, entry: bytes, operation: Operation) -> None:
        number = len(self._links)
        self._offsets.append(self._offsets[-1] + len(entry))
        self._crcs.append(int.from_bytes(entry[4:8]))
        if mark := journal.decode_mark(operation):
            if (mark.previous, mark.crc) != (self.tid, self._commit_crc):
                raise ValueError("a commit in the journal does not follow from the one before")
            self._hashes.append(0)
            self._links.append(_NONE)
            self.tid, self._committed, self._commit_crc = mark.tid, number + 1, 0
            return
        self._commit_crc = zlib.crc32(entry, self._commit_crc)
        subtree = isinstance(operation, (Copy, Remove))
        if subtree:
            self._subtree_path_lengths.add(len(operation.path))
            if isinstance(operation, Copy):
                self._copies.append(number)
        hashed = _hash(operation.path, subtree)
        chain = hashed % len(self._chains)
        self._hashes.append(hashed)
        self._links.append(self._chains[chain])
        self._chains[chain] = number

    def _last_replacement(self, path: bytes, before: int) -> tuple[int, Operation | None]:
        """The last copy or remove before the entry `before` that replaced `path`, and its number."""
        last, replacement = _NONE, None
        for length in self._subtree_path_lengths:
            if length == len(path) or path[length : length + 1] == b"/":
                ancestor = path[:length]
                for _, number in self._chain(_hash(ancestor, True), last, before):
                    operation = self._read(number)
                    if operation.path == ancestor and isinstance(operation, (Copy, Remove)):
                        last, replacement = number, operation
                        break
        return last, replacement

    def _gather(self, path: bytes, after: int, before: int, changes: dict[bytes, Value | None]) -> int:
        """Adds what the entries between those two did to the keys of `path`. Returns the detours made."""
        detours = 0
        newer: dict[bytes, int] = {}
        for previous, number in self._chain(_hash(path, False), after, before):
            operation = self._read(number)
            if operation.path != path or not isinstance(operation, (Set, Unset)):
                continue
            key = operation.key
            if key not in newer:
                changes.setdefault(key, operation.value if isinstance(operation, Set) else None)
            elif bisect(self._copies, number) == bisect(self._copies, newer[key]):
                # It was overwritten before any copy saw it. Unlinking it keeps a busy key cheap to read.
                self._links[previous] = self._links[number]
                continue
            else:
                detours += 1
                if detours > MOST_DETOURS:
                    raise TooWinding
            newer[key] = number
        return detours

    def _chain(self, hashed: int, after: int, before: int) -> Iterator[tuple[int, int]]:
        """The entries with that hash between those two, newest first, each after the one that links to it."""
        previous, number = _NONE, self._chains[hashed % len(self._chains)]
        while number > after:
            if number < before and self._hashes[number] == hashed:
                yield previous, number
            else:
                self._spend(64)
            if previous == _NONE or self._links[previous] == number:
                previous = number
            number = self._links[number]

    def _read(self, number: int) -> Operation:
        offset = self._offsets[number]
        size = self._offsets[number + 1] - offset
        self._spend(max(size, 1024))
        entry = (self.file.read if self._nowait_bytes is None else self.file.read_nowait)(offset, size)
        if int.from_bytes(entry[4:8]) != self._crcs[number]:
            raise ValueError(f"the journal entry at offset {offset} has changed")
        return journal.decode_entry(entry)

    def _spend(self, cost: int) -> None:
        if self._nowait_bytes is not None:
            self._nowait_bytes -= cost
            if self._nowait_bytes < 0:
                raise WouldBlock


def _hash(path: bytes, subtree: bool) -> int:
    """Operations on a subtree get a chain apart from those on its top's keys."""
    return (hash(path) + subtree) & 0xFFFFFFFF


class Pair:
    """A tree and its journal, open. They stay true to their tid after a rotation has replaced them.

    Opening raises `OSError` if one is missing, and `ValueError` if one is damaged.
    """

    def __init__(self, disk: Disk, mode: Mode, budget: CacheBudget | None = None) -> None:
        for _ in range(ATTEMPTS):
            with ExitStack() as files:
                self.tree = TreeFile(files.enter_context(closing(disk.open(TREE, "read"))), budget)
                files.callback(self.tree.pages.keep_only, ())
                try:
                    file = files.enter_context(closing(disk.open(journal_name(TREE, self.tree.tag), mode)))
                except FileNotFoundError:
                    if self.tree.is_rotated():
                        continue
                    raise
                if self.tree.is_rotated():
                    continue
                self.journal = JournalFile(file, self.tree.tag, self.tree.tid)
                self._files = files.pop_all()
                return
        raise ValueError("the tree is marked as rotated, but nothing has replaced it")

    def lookup(self, path: bytes, *, wait: bool) -> Attributes:
        changes, tree_path = self.journal.lookup(path, wait=wait)
        attributes = self.tree.lookup(tree_path, wait=wait) if tree_path else {}
        for key, value in changes.items():
            if value is None:
                attributes.pop(key, None)
            else:
                attributes[key] = value
        return attributes

    def close(self) -> None:
        with suppress(OSError):
            self._files.close()


def current_tag(disk: Disk) -> int | None:
    """The tag of the tree that now has the name, if there is one and it can be read."""
    try:
        with closing(disk.open(TREE, "read")) as file:
            return metadata_tree.decode_header(file.read(0, metadata_tree.HEADER.size)).tag
    except (FileNotFoundError, ValueError):
        return None


def rotate(
    disk: Disk, entries: Callable[[], Entries], tid: int, on_wait: OnWait, *, sync: bool = True
) -> None:
    """Replaces the pair with a tree of `entries` and an empty journal. Hold the lock `LOCK`.

    The new files are made before writers are blocked, not after, since that is the step that takes long.
    """
    old_tag = current_tag(disk)
    _remove_leftovers(disk, old_tag)
    tag = old_tag
    while tag is None or tag == old_tag:
        tag = secrets.randbits(32)
    temporary = f"{TREE}-{tag:08x}.new"
    try:
        with closing(disk.open(temporary, "new")) as file:
            tree_size = write_tree_file(file, entries, tag, tid)
            if sync:
                file.sync()
        _make_journal(disk, tag, tree_size)
        with ExitStack() as files:
            old_tree = _open_if_there(disk, TREE, files)
            if old_tag is not None:
                lock = LockFile(disk, journal_name(TREE, old_tag), "the attribute journal", "write", on_wait)
                files.callback(lock.close)
                # Its holder only appends, so it has been stopped if that takes long.
                with suppress(FileNotFoundError):
                    files.enter_context(lock.holding(give_up=soon))
            disk.rename(temporary, TREE)
            if sync:
                disk.sync_folder(FOLDER)
            if old_tree:
                old_tree.write(ROTATED_OFFSET, ROTATED)
                if sync:
                    old_tree.sync()
            _remove_leftovers(disk, tag)
    except BaseException:
        with suppress(OSError):
            _remove_leftovers(disk, current_tag(disk))
        raise


def _make_journal(disk: Disk, tag: int, tree_size: int) -> None:
    # A journal in proportion to its tree spreads the cost of the next rewrite over as many changes.
    size = min(max(2 * tree_size, SMALLEST_JOURNAL), LARGEST_JOURNAL)
    with closing(disk.open(journal_name(TREE, tag), "new")) as file:
        file.truncate(size)
        file.write(0, journal.encode_header(tag, size))


def _open_if_there(disk: Disk, path: str, files: ExitStack) -> File | None:
    try:
        return files.enter_context(closing(disk.open(path, "write")))
    except FileNotFoundError:
        return None


def _remove_leftovers(disk: Disk, tag: int | None) -> None:
    """Removes every journal but that tag's, and every unfinished tree."""
    for name in disk.names(FOLDER):
        path = f"{FOLDER}/{name}"
        if path.startswith(f"{TREE}-") and (tag is None or path != journal_name(TREE, tag)):
            disk.remove(path)


def dump_tree(disk: Disk, path: str) -> Entries:
    """Whoever wrote it. Raises `ValueError` on damage. One that stays marked as rotated is read as it is."""
    for _ in range(ATTEMPTS):
        with closing(disk.open(path, "read")) as file:
            tree, entries = _read_tree(file), b""
            name = journal_name(path, tree.header.tag)
            with suppress(FileNotFoundError), closing(disk.open(name, "read")) as beside:
                entries = beside.read(0, beside.size())
            if not metadata_tree.decode_header(file.read(0, metadata_tree.HEADER.size)).rotated:
                break
    return metadata_tree.replay(tree, journal.read_journal(entries, tree.header.tag))


def _read_tree(file: File) -> Tree:
    data = file.read(0, file.size())
    if data[-FOOTER.size :].startswith(metadata_tree.FOOTER_MAGIC):
        TreeFile(file).check()
    return Tree(lambda offset, length: data[offset : offset + length], len(data))
