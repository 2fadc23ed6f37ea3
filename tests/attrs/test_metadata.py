import json
import struct
import zlib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdb._attrs import metadata_journal as journal
from asyncdb._attrs import metadata_tree
from asyncdb._attrs.metadata_journal import Copy, Remove, Set, Unset
from asyncdb._attrs.metadata_tree import Tree, replay, write_tree
from tests.attrs.metadata_model import applied, as_json, in_order, operations, paths

TAG = 0x0A0B0C0D
SAMPLE = [
    (b"/", {b"title": b"top"}),
    (b"/a/b", {b"list": (b"x", b"", b"z"), b"title": b""}),
    (b"/a/b/c", {b"none": ()}),
    (b"/d", {b"title": b"last"}),
]


def tree_bytes(entries):
    data = bytearray()

    def write(offset, chunk):
        data.extend(bytes(max(0, offset - len(data))))
        data[offset : offset + len(chunk)] = chunk

    assert write_tree(lambda: entries, write, TAG, 1_000) == len(data)
    return bytes(data)


def tree_of(data):
    return Tree(lambda offset, length: data[offset : offset + length], len(data))


def journal_bytes(operations, count=None):
    body = b"".join(journal.encode_entry(operation, 1_000) for operation in operations)
    header = journal.encode_header(TAG, 20 + len(body) + 64, len(operations) if count is None else count)
    return header + body + bytes(64)


@pytest.mark.parametrize("name", ["tree_only", "journal_only", "rotated_with_journal"])
def test_files_of_real_gvfs_read_as_gvfs_reads_them(shared, name):
    folder = shared / "data/gvfs" / name
    tree = tree_of((folder / "home").read_bytes())
    log = folder / journal.journal_name("home", tree.header.tag)
    logged = journal.read_journal(log.read_bytes() if log.exists() else b"", tree.header.tag)
    assert as_json(replay(tree, logged)) == json.loads((folder / "expected.json").read_text())


def test_entries_of_all_five_kinds_are_encoded_as_real_gvfs_encodes_them(shared):
    kinds = set()
    for log in (shared / "data/gvfs").glob("*/*.log"):
        data, at = log.read_bytes(), 20
        for operation in journal.read_journal(data, int(log.stem[-8:], 16)):
            size, _, seconds, kind = struct.unpack_from(">IIQB", data, at)
            assert journal.encode_entry(operation, seconds) == data[at : at + size]
            kinds.add(kind)
            at += size
    assert kinds == {0, 1, 2, 3, 4}


@pytest.mark.slow
@given(st.lists(operations, max_size=25), st.lists(operations, max_size=25), st.lists(paths, max_size=5))
def test_a_tree_and_its_journal_agree_with_the_model(early, late, others):
    model = applied({}, early)
    tree = tree_of(tree_bytes(in_order(model)))
    for path in [*model, *others]:
        assert tree.lookup(path) == model.get(path, {})
    logged = list(journal.read_journal(journal_bytes(late), TAG))
    assert [(type(each), each) for each in logged] == [(type(each), each) for each in late]
    assert list(replay(tree, logged)) == in_order(applied(model, late))


def test_a_tree_is_laid_out_breadth_first_with_folders_before_metadata():
    data = tree_bytes([(path, {b"k": b"v"}) for path in (b"/a/b/c", b"/a/d/e", b"/f/g/h")])
    entries, folders, metadata = [tree_of(data).header.root], [], []
    for entry in entries:
        _, children, attributes, _ = struct.unpack_from(">4I", data, entry)
        metadata.append(attributes)
        if children:
            folders.append(children)
            (count,) = struct.unpack_from(">I", data, children)
            entries.extend(children + 4 + 16 * number for number in range(count))
    assert len(entries) == 9
    assert folders + metadata == sorted(folders + metadata)


def test_the_deepest_path_needs_no_recursion():
    deep = b"/a" * 2048
    tree = tree_of(tree_bytes([(deep, {b"k": b"v"})]))
    assert tree.lookup(deep) == {b"k": b"v"}
    assert [path for path, _ in replay(tree, [Copy(b"/b", b"/a")])] == [deep, b"/b" + deep[2:]]


def test_a_tree_larger_than_the_write_buffer_reads_back():
    entries = [(b"/%03d/%d" % divmod(number, 10), {b"k": b"%0400d" % number}) for number in range(1500)]
    assert list(replay(tree_of(tree_bytes(entries)), [])) == entries


@pytest.mark.parametrize(
    "entries",
    [
        [(b"/b", {}), (b"/a", {})],
        [(b"/a", {}), (b"/a", {})],
        [(b"/a/", {})],
        [(b"a", {})],
        [(b"/a\0", {})],
        [(b"/a", {b"k\0": b""})],
        [(b"/a", {b"k": b"\0"})],
        [(b"/a", {b"k": (b"\0",)})],
    ],
)
def test_the_writer_refuses_what_a_tree_cannot_hold(entries):
    with pytest.raises(ValueError):
        tree_bytes(entries)


def test_the_writer_refuses_a_tree_too_large_for_its_offsets(monkeypatch):
    monkeypatch.setattr(metadata_tree, "LARGEST_TREE", len(tree_bytes(SAMPLE)) - 1)
    with pytest.raises(OverflowError):
        tree_bytes(SAMPLE)


@pytest.mark.parametrize(
    "operation",
    [
        Remove(b"/"),
        Remove(b"/a/"),
        Copy(b"/a", b"/a"),
        Copy(b"/a/b", b"/a"),
        Copy(b"/a", b"/a/b"),
        Copy(b"/a", b"/"),
        Set(b"/a", b"k", b"\0"),
        Set(b"/a", b"k", (b"a\0b",)),
        Unset(b"a", b"k"),
    ],
)
def test_the_journal_refuses_what_gvfs_would_misread(operation):
    with pytest.raises(ValueError):
        journal.encode_entry(operation, 0)


def test_reading_a_journal_stops_at_its_count_or_its_first_bad_entry():
    three = [Set(b"/a", b"k", b"v" * 2000), Unset(b"/a", b"k"), Remove(b"/a")]
    assert list(journal.read_journal(journal_bytes(three, count=2), TAG)) == three[:2]
    assert list(journal.read_journal(journal_bytes(three, count=2**32 - 1), TAG)) == three
    data = bytearray(journal_bytes(three))
    data[20 + len(journal.encode_entry(three[0], 0)) + 18] ^= 1
    assert list(journal.read_journal(bytes(data), TAG)) == three[:1]


def test_a_journal_with_another_tag_or_size_is_ignored():
    data = journal_bytes([Remove(b"/a")])
    assert list(journal.read_journal(data, TAG + 1)) == []
    assert list(journal.read_journal(data + bytes(4), TAG)) == []


def test_folders_that_lead_back_to_themselves_are_refused():
    data = bytearray(tree_bytes([(b"/a", {b"k": b"v"})]))
    (children,) = struct.unpack_from(">I", data, tree_of(bytes(data)).header.root + 4)
    struct.pack_into(">I", data, children + 8, children)
    with pytest.raises(ValueError, match="lead back"):
        replay(tree_of(bytes(data)), [])


def test_a_damaged_or_cut_tree_is_read_or_refused_with_value_error():
    sound = tree_bytes(SAMPLE)
    variants = [sound[:size] for size in range(len(sound))]
    variants += [
        sound[:at] + byte + sound[at + 1 :] for at in range(len(sound)) for byte in (b"\xff", b"\x04")
    ]
    refused = 0
    for data in variants:
        try:
            tree_of(data).lookup(b"/a/b/c")
            list(replay(tree_of(data), []))
        except ValueError:
            refused += 1
    assert len(sound) < refused < len(variants)


@given(st.integers(0, 5), st.lists(st.sampled_from([b"\0", b"\0\0\0", b"/a", b"\x02", b"\xff"]), max_size=12))
def test_an_entry_with_a_good_crc_and_any_operands_is_decoded_or_refused(kind, pieces):
    operands = b"".join(pieces)
    operands += bytes(-(17 + len(operands)) % 4)
    size = struct.pack(">I", 21 + len(operands))
    checked = struct.pack(">QB", 0, kind) + operands + size
    with suppress(ValueError):
        decoded = journal.decode_entry(size + struct.pack(">I", zlib.crc32(checked)) + checked)
        assert type(decoded) is [Set, Set, Unset, Copy, Remove][kind]
        assert decoded.path == operands.partition(b"\0")[0]
