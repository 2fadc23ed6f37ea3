"""A record's state as bytes: one byte for its form, then a pickle of plain data that names no class.

The data is a tree of scalars, lists, dicts and tuples. Each tuple is a tagged node:

    (SHA-256,)                      a blob that the header lists
    (oid, class name)               a reference
    (type name, [parts])            a value of a standard type
    (class name, version, [state])  a value of any other class; version 0 means the class itself
"""

import io
import pickle
from types import SimpleNamespace
from typing import Any, NoReturn

from zodbpickle import pickle as zodbpickle

PROTOCOL = 3
SCALARS = frozenset({type(None), bool, int, float, str, bytes})
CLASS_ITSELF = 0

SIMPLE = b"\x00"
"""A scalar, or a small dict of scalars. It has no nodes and shares nothing."""
TREE = b"\x01"
# With no memo a repeated string is written each time, so only a few may be.
MOST_SIMPLE_FIELDS = 64


class _Unpickler(pickle.Unpickler):
    """Not zodbpickle's, which reads on after an error, can lose it, and then returns a part of the data."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise ValueError(f"it names {module + '.' + name!r}, and a state may name nothing to call")


# Making a pickler or an unpickler costs more than using it on a small state. Whoever uses one takes it out of
# its list meanwhile, which is safe among threads, and one that failed is not put back.
_writers: list[tuple[list[bytes], Any]] = []
_readers: list[tuple[io.BytesIO, "io.BufferedReader[Any]", _Unpickler]] = []


def dump_simple(state: object) -> bytes | None:
    """The bytes of a state of the simple form, which depend on its values alone. `None` for any other."""
    if type(state) is dict:
        if not (
            len(state) <= MOST_SIMPLE_FIELDS
            and SCALARS.issuperset(map(type, state.values()))
            and SCALARS.issuperset(map(type, state))
        ):
            return None
    elif type(state) not in SCALARS:
        return None
    return dump_after(SIMPLE, state)


def dump_after(start: bytes, state: object) -> bytes:
    """`start`, then the pickle of a state that is known to be simple."""
    try:
        writer = _writers.pop()
    except IndexError:
        writer = _new_writer()
    pieces, pickler = writer
    pieces.append(start)
    pickler.dump(state)
    data = b"".join(pieces)
    pieces.clear()
    _writers.append(writer)
    return data


def dump_tree(tree: object) -> bytes:
    data: bytes = zodbpickle.dumps(tree, PROTOCOL)
    return TREE + data


def load(state: bytes) -> tuple[Any, bool]:
    """The data, and whether it is of the simple form. Raises `ValueError` if `state` is no state."""
    form = state[:1]
    simple = form == SIMPLE
    if not simple and form != TREE:
        raise ValueError("its state is of no known form")
    try:
        reader = _readers.pop()
    except IndexError:
        reader = _new_reader()
    source, buffered, unpickler = reader
    source.__init__(state)  # type: ignore[misc]
    source.seek(1)
    try:
        # A tree fills the memo of its unpickler, which therefore serves only once.
        data = (unpickler if simple else _Unpickler(buffered)).load()
    except Exception as error:
        raise ValueError(f"its state is no sound pickle ({type(error).__name__}: {error})") from error
    if buffered.read(1):
        raise ValueError("its state goes on after the pickle")
    source.__init__()  # type: ignore[misc]
    _readers.append(reader)
    return data, simple


def _new_writer() -> tuple[list[bytes], Any]:
    pieces: list[bytes] = []
    pickler = zodbpickle.Pickler(SimpleNamespace(write=pieces.append), PROTOCOL)
    pickler.fast = True
    return pieces, pickler


def _new_reader() -> tuple[io.BytesIO, "io.BufferedReader[Any]", _Unpickler]:
    source = io.BytesIO()
    # Given `peek`, the unpickler reads ahead. Without it, it makes a call for each opcode.
    buffered = io.BufferedReader(source)
    return source, buffered, _Unpickler(buffered)
