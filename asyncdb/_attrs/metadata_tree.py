"""The format of a metadata tree. Nothing here recurses: a tree may be thousands of levels deep.

A `Tree` touches only the bytes that a question needs. `write_tree` takes a sorted stream, and does not hold
the tree in memory. The stream comes depth-first and the file is laid out breadth-first. Within one level the
two orders agree, so each level gets a stretch of the file to itself. A first pass measures the stretches; a
second fills them.

asyncdb follows a tree with a checksum for each of its pages, and a footer with the tid that it reflects.
GVfs takes no notice of either.
"""

import struct
import zlib
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from asyncdb._attrs.metadata_journal import WORD, Copy, Operation, Set, Unset, Value

MAGIC = b"\xda\x1ameta"
VERSION = b"\x01\x00"
# Magic, version, rotated, tag, offset of the root entry, offset of the keywords, time base.
HEADER = struct.Struct(">6s2sIIIIq")
ROTATED_OFFSET = 8
ROTATED = b"\xff\xff\xff\xff"
# Offsets of name, children and metadata; time of the last change.
ENTRY = struct.Struct(">IIII")
# The keyword's index, offset of the value.
PAIR = struct.Struct(">II")
LIST_FLAG = 1 << 31
REMEMBERED = 512
"""How many folders and how many keywords a reader remembers."""

Attributes = dict[bytes, Value]
K = TypeVar("K")
V = TypeVar("V")

Entries = Iterable[tuple[bytes, Attributes]]
"""Paths with their attributes, each path once, sorted bytewise part by part."""
Write = Callable[[int, bytes], None]

LARGEST_TREE = 2**32 - 1
_BUFFERED = 256 * 1024
_ROOT_ENTRY = 0
_ROOT_NAME = b"/\0\0\0"

PAGE_SIZE = 4096
FOOTER_MAGIC = b"asyncdb1"
# Magic, tid, the tree's size, its tag, and a CRC-32 of these.
FOOTER = struct.Struct(">8sQIII")


# Reading


class Header(NamedTuple):
    rotated: bool
    tag: int
    root: int
    keywords: int


def decode_header(data: bytes) -> Header:
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        raise ValueError("it does not start as a metadata tree does")
    _, version, rotated, tag, root, keywords, _ = HEADER.unpack_from(data)
    if version[0] != VERSION[0]:
        raise ValueError(f"it is a metadata tree of the unknown version {version[0]}.{version[1]}")
    return Header(bool(rotated), tag, root, keywords)


def _parts_of(path: bytes) -> list[bytes]:
    return [part for part in path.split(b"/") if part]


class Tree:
    """A tree of `size` bytes behind `read(offset, length)`. Every method raises `ValueError` on bad bytes."""

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read = read
        self._size = size
        self._folders: dict[bytes, int] = {}
        self._keywords: dict[int, bytes] = {}
        self.header = decode_header(read(0, min(size, HEADER.size)))
        self._keyword_count = self._count(self.header.keywords, WORD.size)
        _, self._root_children, self._root_metadata, _ = ENTRY.unpack(
            self._bytes(self.header.root, ENTRY.size)
        )

    def lookup(self, path: bytes) -> Attributes:
        folder, _, name = path.rpartition(b"/")
        if path == b"/":
            return self._attributes(self._root_metadata)
        children = self._folders.get(folder)
        if children is None:
            children = self._root_children
            for part in _parts_of(folder):
                children = self._child(children, part)[0]
            _remember(self._folders, folder, children)
        return self._attributes(self._child(children, name)[1])

    def walk(self) -> Iterator[tuple[int, bytes, Attributes]]:
        """Depth, name and attributes of every entry, each before its children. The root has depth 0."""
        yield 0, b"/", self._attributes(self._root_metadata)
        # A sound tree has no more entries than fit in it, so this ends any loop of offsets.
        room = self._size // ENTRY.size
        folders = [self._entries(self._root_children)]
        while folders:
            at = next(folders[-1], None)
            if at is None:
                folders.pop()
                continue
            room -= 1
            if room < 0:
                raise ValueError("the tree's folders lead back to one another")
            name, children, metadata, _ = ENTRY.unpack(self._read(at, ENTRY.size))
            yield len(folders), self._string(name), self._attributes(metadata)
            folders.append(self._entries(children))

    def _entries(self, children: int) -> Iterator[int]:
        first = children + WORD.size
        return iter(range(first, first + self._count(children, ENTRY.size) * ENTRY.size, ENTRY.size))

    def _child(self, children: int, name: bytes) -> tuple[int, int]:
        """The offsets of its children and metadata; zeros if there is no such child."""
        read, size, first = self._read, self._size, children + WORD.size
        # As in C, the NUL settles the order, so no more of a name is read than `wanted` is long.
        wanted = name + b"\0"
        low, high = 0, self._count(children, ENTRY.size)
        while low < high:
            middle = (low + high) // 2
            name_at, below, metadata, _ = ENTRY.unpack(read(first + middle * ENTRY.size, ENTRY.size))
            if name_at >= size:
                raise ValueError(f"the offset {name_at} is outside the tree")
            found = read(name_at, len(wanted) if name_at + len(wanted) <= size else size - name_at)
            if found == wanted:
                return below, metadata
            if found < wanted:
                low = middle + 1
            else:
                high = middle
        return 0, 0

    def _attributes(self, metadata: int) -> Attributes:
        attributes: Attributes = {}
        for index, value in PAIR.iter_unpack(self._array(metadata, PAIR.size)):
            key = self._keywords.get(index & ~LIST_FLAG) or self._keyword(index & ~LIST_FLAG)
            if index & LIST_FLAG:
                offsets = WORD.iter_unpack(self._array(value, WORD.size))
                attributes[key] = tuple(self._string(offset) for (offset,) in offsets)
            else:
                attributes[key] = self._string(value)
        return attributes

    def _keyword(self, index: int) -> bytes:
        if index >= self._keyword_count:
            raise ValueError(f"the tree has no keyword number {index}")
        offset = self._read(self.header.keywords + WORD.size * (index + 1), WORD.size)
        keyword = self._string(int.from_bytes(offset))
        _remember(self._keywords, index, keyword)
        return keyword

    def _array(self, offset: int, item_size: int) -> bytes:
        count = self._count(offset, item_size)
        return self._read(offset + WORD.size, count * item_size) if count else b""

    def _count(self, offset: int, item_size: int) -> int:
        """The number of items of the array at `offset`, all of which lie inside the tree."""
        if not offset:
            return 0
        count = int.from_bytes(self._bytes(offset, WORD.size))
        if offset + WORD.size + count * item_size > self._size:
            raise ValueError(f"the array at offset {offset} runs past the end of the tree")
        return count

    def _bytes(self, offset: int, length: int) -> bytes:
        if offset % 4 or offset + length > self._size:
            raise ValueError(f"the offset {offset} is unaligned or outside the tree")
        return self._read(offset, length)

    def _string(self, offset: int) -> bytes:
        rest, length = self._size - offset, 64
        while rest > 0:
            string, ended, _ = self._read(offset, min(length, rest)).partition(b"\0")
            if ended:
                return string
            if length >= rest:
                break
            length *= 4
        raise ValueError(f"the string at offset {offset} runs past the end of the tree")


def _remember(memory: dict[K, V], key: K, value: V) -> None:
    if len(memory) >= REMEMBERED:
        memory.clear()
    memory[key] = value


# Writing


def write_tree(entries: Callable[[], Entries], write: Write, tag: int, seconds: int) -> int:
    """Calls `write(offset, data)` to make the tree, and returns its size.

    `entries` is called twice and must give the same both times. Raises `ValueError` if they are out of order
    or hold a NUL, and `OverflowError` if offsets of 32 bits cannot span them.
    """
    seen: defaultdict[bytes, int] = defaultdict(int)
    folder_sizes, metadata_sizes = _Levels([], None), _Levels([], None)
    _lay_out(entries(), seen, folder_sizes, metadata_sizes)

    keywords = sorted(seen)
    keyword_block = _string_list(HEADER.size, keywords)
    root = HEADER.size + len(keyword_block)
    starts = [root + ENTRY.size + len(_ROOT_NAME)]
    for size in (*folder_sizes.ends, *metadata_sizes.ends):
        starts.append(starts[-1] + size)
    _check_size(starts[-1])

    depth = len(folder_sizes.ends)
    folders, metadata = _Levels(starts[:depth], write), _Levels(starts[depth:-1], write)
    numbers = {keyword: number for number, keyword in enumerate(keywords)}
    root_children, root_metadata = _lay_out(entries(), numbers, folders, metadata)
    if folders.ends + metadata.ends != starts[1:]:
        raise ValueError("the entries of a tree changed while it was written")
    header = HEADER.pack(MAGIC, VERSION, 0, tag, root, HEADER.size, seconds)
    root_entry = ENTRY.pack(root + ENTRY.size, root_children, root_metadata, 0)
    write(0, header + keyword_block + root_entry + _ROOT_NAME)
    return starts[-1]


class _Levels:
    """A stretch of the file for each level of the tree. Without `write` they are only measured."""

    def __init__(self, starts: list[int], write: Write | None) -> None:
        self.ends = starts
        self._write = write
        self._buffers: defaultdict[int, list[bytes]] = defaultdict(list)
        self._buffered = 0

    def end(self, depth: int) -> int:
        while depth >= len(self.ends):
            self.ends.append(0)
        return self.ends[depth]

    def add(self, depth: int, block: bytes) -> None:
        self.ends[depth] += len(block)
        if self._write:
            self._buffers[depth].append(block)
            self._buffered += len(block)
            if self._buffered > _BUFFERED:
                self.flush()

    def flush(self) -> None:
        if self._write:
            for depth, blocks in self._buffers.items():
                data = b"".join(blocks)
                self._write(self.ends[depth] - len(data), data)
        self._buffers.clear()
        self._buffered = 0


class _Folder:
    """An entry whose children are still coming."""

    __slots__ = ("children", "metadata", "names")

    def __init__(self, metadata: int) -> None:
        self.metadata = metadata
        # For each child: where its name starts in `names`, and the offsets of its children and metadata.
        self.children = array("I")
        self.names = bytearray()

    def place(self, folders: _Levels, depth: int) -> int:
        """Adds the block of its children to that level, and returns the block's offset."""
        if not self.children:
            return 0
        offset, count = folders.end(depth), len(self.children) // 3
        names = offset + WORD.size + count * ENTRY.size
        _check_size(names + len(self.names))
        block = bytearray(WORD.pack(count))
        fields = iter(self.children)
        for name, children, metadata in zip(fields, fields, fields, strict=True):
            block += ENTRY.pack(names + name, children, metadata, 0)
        folders.add(depth, b"".join((block, self.names, bytes(-len(self.names) % 4))))
        return offset


def _lay_out(
    entries: Entries, numbers: Mapping[bytes, int], folders: _Levels, metadata: _Levels
) -> tuple[int, int]:
    """Returns the offsets of the root's children and metadata."""
    names: list[bytes] = []
    stack: list[_Folder] = []

    def enter(attributes: Attributes) -> None:
        offset = metadata.end(len(stack))
        metadata.add(len(stack), _metadata_block(offset, attributes, numbers))
        stack.append(_Folder(offset))

    def leave() -> None:
        folder = stack.pop()
        parent = stack[-1]
        parent.children.extend((len(parent.names), folder.place(folders, len(stack)), folder.metadata))
        parent.names += names.pop() + b"\0"

    for path, attributes in entries:
        parts = path.split(b"/")[1:] if path != b"/" else []
        if not path.startswith(b"/") or b"" in parts or 0 in path or (stack and parts <= names):
            raise ValueError(f"the path {path!r} is malformed or out of order")
        if not stack:
            enter({} if parts else attributes)
        shared = _shared_length(names, parts)
        while len(names) > shared:
            leave()
        for name in parts[shared:]:
            names.append(name)
            enter(attributes if len(names) == len(parts) else {})
    if not stack:
        enter({})
    while names:
        leave()
    offsets = stack[0].place(folders, 0), stack[0].metadata
    folders.flush()
    metadata.flush()
    return offsets


def _shared_length(first: list[bytes], second: list[bytes]) -> int:
    length = 0
    for one, other in zip(first, second, strict=False):
        if one != other:
            break
        length += 1
    return length


def _metadata_block(offset: int, attributes: Attributes, numbers: Mapping[bytes, int]) -> bytes:
    pairs, values = [WORD.pack(len(attributes))], []
    at = offset + WORD.size + PAIR.size * len(attributes)
    for key in sorted(attributes):
        value = attributes[key]
        _check_size(at)
        if isinstance(value, bytes):
            if 0 in value:
                raise ValueError("a tree cannot hold a string with a NUL")
            pairs.append(PAIR.pack(numbers[key], at))
            data = value + bytes(4 - len(value) % 4)
        else:
            pairs.append(PAIR.pack(numbers[key] | LIST_FLAG, at))
            data = _string_list(at, value)
        values.append(data)
        at += len(data)
    return b"".join(pairs + values)


def _string_list(offset: int, strings: list[bytes] | tuple[bytes, ...]) -> bytes:
    offsets = []
    at = offset + WORD.size * (len(strings) + 1)
    for string in strings:
        offsets.append(at)
        at += len(string) + 1
    _check_size(at)
    text = b"\0".join((*strings, b""))
    if text.count(0) != len(strings):
        raise ValueError("a tree cannot hold a string with a NUL")
    return struct.pack(f">{len(strings) + 1}I", len(strings), *offsets) + text + bytes(-at % 4)


def _check_size(size: int) -> None:
    if size > LARGEST_TREE:
        raise OverflowError("a metadata tree cannot be larger than 4 GiB")


# Checksums and the footer


class Footer(NamedTuple):
    tid: int
    tree_size: int
    tag: int


def page_count(tree_size: int) -> int:
    return -(-tree_size // PAGE_SIZE)


def page_checksum(tag: int, number: int, page: bytes) -> bytes:
    """It covers the tag and the page's number too, and leaves out `rotated`, which changes."""
    if number == 0:
        page = page[:ROTATED_OFFSET] + page[ROTATED_OFFSET + len(ROTATED) :]
    return WORD.pack(zlib.crc32(page, zlib.crc32(WORD.pack(tag) + WORD.pack(number))))


def encode_footer(footer: Footer) -> bytes:
    fields = FOOTER.pack(FOOTER_MAGIC, *footer, 0)[: -WORD.size]
    return fields + WORD.pack(zlib.crc32(fields))


def decode_footer(data: bytes, file_size: int) -> Footer:
    """`data` is the end of a file of `file_size` bytes. Raises `ValueError` if it is no footer of that."""
    if len(data) == FOOTER.size:
        footer = Footer(*FOOTER.unpack(data)[1:-1])
        checksums = page_count(footer.tree_size) * WORD.size
        if data == encode_footer(footer) and file_size == footer.tree_size + checksums + FOOTER.size:
            return footer
    raise ValueError("the tree's footer is missing or fails its checksum")


# A tree with its journal applied, in memory


def replay(tree: Tree, operations: Iterable[Operation]) -> Iterator[tuple[bytes, Attributes]]:
    """The paths that have attributes, sorted part by part. Raises `ValueError` if the tree is damaged."""
    entries = _Entries(tree)
    for operation in operations:
        entries.apply(operation)
    return entries.walk()


class _Entries:
    """Entries are numbers, which spares the many that have no children an object of their own."""

    def __init__(self, tree: Tree) -> None:
        self._attributes: list[Attributes] = []
        self._children: dict[int, dict[bytes, int]] = {}
        ancestors: list[int] = []
        for depth, name, attributes in tree.walk():
            del ancestors[depth:]
            entry = self._new(attributes)
            if ancestors:
                self._children.setdefault(ancestors[-1], {})[name] = entry
            ancestors.append(entry)

    def apply(self, operation: Operation) -> None:
        entry = self._find(operation.path)
        if isinstance(operation, Set):
            self._attributes[entry][operation.key] = operation.value
        elif isinstance(operation, Unset):
            self._attributes[entry].pop(operation.key, None)
        else:
            new = self._clone(self._find(operation.source)) if isinstance(operation, Copy) else self._new({})
            self._attributes[entry] = self._attributes[new]
            self._children[entry] = self._children.pop(new, {})

    def walk(self) -> Iterator[tuple[bytes, Attributes]]:
        names: list[bytes] = []
        waiting = [(0, b"", _ROOT_ENTRY)]
        while waiting:
            depth, name, entry = waiting.pop()
            names[depth:] = [name]
            if self._attributes[entry]:
                yield b"/".join(names) or b"/", self._attributes[entry]
            children = sorted(self._children.get(entry, {}).items(), reverse=True)
            waiting.extend((depth + 1, name, child) for name, child in children)

    def _new(self, attributes: Attributes) -> int:
        self._attributes.append(attributes)
        return len(self._attributes) - 1

    def _find(self, path: bytes) -> int:
        """The entry at `path`, which is made if it is not there."""
        entry = _ROOT_ENTRY
        for part in _parts_of(path):
            children = self._children.setdefault(entry, {})
            if part not in children:
                children[part] = self._new({})
            entry = children[part]
        return entry

    def _clone(self, source: int) -> int:
        top = self._new(dict(self._attributes[source]))
        waiting = [(source, top)]
        while waiting:
            original, clone = waiting.pop()
            for name, child in self._children.get(original, {}).items():
                new = self._new(dict(self._attributes[child]))
                self._children.setdefault(clone, {})[name] = new
                waiting.append((child, new))
        return top
