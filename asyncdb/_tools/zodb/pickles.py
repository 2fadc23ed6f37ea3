"""ZODB's records as inert data: a pickle's calls are recorded, and nothing that it names is looked up.

The unpickler is the standard library's, since zodbpickle's can read on after an error and lose it.
"""

import io
import pickle
import pickletools
import re
from _compat_pickle import IMPORT_MAPPING, NAME_MAPPING
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from asyncdb._store.reachability import OidSet

ROOT = 0
BLOB = "ZODB.blob.Blob"
MAPPINGS = frozenset(
    {
        "persistent.mapping.PersistentMapping",
        "persistent.dict.PersistentDict",
        "Persistence.mapping.PersistentMapping",
        "Persistence.PersistentMapping",
    }
)
TREE_CLASS = re.compile(r"BTrees\._?\w\wBTree\.\w\w(BTree|TreeSet|Bucket|Set)(?:Py)?")
RECONSTRUCTORS = ("copyreg._reconstructor", "DateTime.DateTime._dt_reconstructor")
BYTES_OPCODES = {"SHORT_BINSTRING": pickle.SHORT_BINBYTES, "BINSTRING": pickle.BINBYTES}

Entries = list[tuple[Any, Any]]


class Unreadable(Exception):
    """A record is missing, or is none that ZODB could have written."""


class Call:
    """How the pickle would have made a value. Each name in a pickle stands as a subclass of this."""

    name: str
    arguments: tuple[Any, ...]
    items: list[Any]
    pairs: list[tuple[Any, Any]]
    state: Any = None
    is_called = False
    """If not, only `__new__` would have run."""
    base: str | None = None
    """The built-in type whose `__new__` and `__init__` would have run instead of the class's own."""
    keywords: dict[str, Any] | None = None

    def __new__(cls, *arguments: object) -> Any:
        # Before protocol 3, Python 3 pickles bytes as one of these calls.
        match cls.name, arguments:
            case "_codecs.encode", (str(text), "latin1"):
                return text.encode("latin-1")
            case "builtins.bytes", ():
                return b""
        self = super().__new__(cls)
        self.arguments, self.items, self.pairs = arguments, [], []
        return self

    def __init__(self, *_: object) -> None:
        # These functions only make an instance of the class that they are given, so that is what counts.
        match self.name, self.arguments:
            case "ZODB.broken.rebuild", (str(module), str(name), *arguments):
                self.name, self.arguments = name_of(named(_dotted(module, name))), tuple(arguments)
            case "copyreg.__newobj__", (type() as cls, *arguments):
                self.name, self.arguments = name_of(cls), tuple(arguments)
            case "copyreg.__newobj_ex__", (type() as cls, tuple(given), dict(keywords)):
                self.name, self.arguments, self.keywords = name_of(cls), given, keywords
            case name, (type() as cls, type() as base, value) if name in RECONSTRUCTORS:
                self.name, self.base = name_of(cls), name_of(base)
                self.arguments = () if self.base == "builtins.object" else (value,)
            case _:
                self.is_called = True

    def __call__(self, *arguments: object) -> "Call":
        """A class method is pickled as a call of `getattr`."""
        match self.name, self.arguments:
            case "builtins.getattr", (type() as owner, str(method)):
                return named(f"{name_of(owner)}.{method}")(*arguments)
        return named("operator.call")(self, *arguments)

    def __setstate__(self, state: object) -> None:
        self.state = state

    def __setitem__(self, key: object, value: object) -> None:
        self.pairs.append((key, value))

    def extend(self, items: Iterable[object]) -> None:
        self.items.extend(items)


@lru_cache(maxsize=4096)
def named(name: str) -> type[Call]:
    if not name.isprintable() or len(name) > 1000:
        raise ValueError(f"{name!r:.80} is no name of a class")
    return type("Named", (Call,), {"name": name})


def name_of(cls: type) -> str:
    """Of what `named` gave."""
    return str(vars(cls)["name"])


def _dotted(module: str, name: str) -> str:
    """Old records have the names of Python 2, which ZODB translates by the same tables."""
    return ".".join(NAME_MAPPING.get((module, name), (IMPORT_MAPPING.get(module, module), name)))


class Reference:
    __slots__ = ("database", "is_weak", "oid")

    def __init__(self, oid: bytes | str, database: str | None = None, *, is_weak: bool = False) -> None:
        oid = oid.encode("ascii") if isinstance(oid, str) else oid
        if not isinstance(oid, bytes) or len(oid) != 8:
            raise ValueError("it holds a malformed reference")
        self.oid = int.from_bytes(oid)
        self.database = database
        """`None` for this one."""
        self.is_weak = is_weak


class Pickled(NamedTuple):
    class_name: str
    new_arguments: tuple[object, ...]
    state: Any
    referred: list[int]
    has_python_2_text: bool = False


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes) -> None:
        super().__init__(io.BufferedReader(io.BytesIO(data)))
        self.referred: list[int] = []

    def find_class(self, module: str, name: str) -> type[Call]:
        return named(_dotted(module, name))

    def persistent_load(self, pid: Any) -> Reference:
        match pid:
            case tuple((oid, _)) | (bytes() | str() as oid):
                reference = Reference(oid)
            case ["w", (oid,)] | [oid]:
                reference = Reference(oid, is_weak=True)
            case ["w", (oid, str(database))] | ["m" | "n", (str(database), oid, *_)]:
                return Reference(oid, database)
            case _:
                raise ValueError("it holds a reference of no known kind")
        self.referred.append(reference.oid)
        return reference

    def next(self) -> Any:
        try:
            return self.load()
        except Exception as error:
            raise Unreadable(f"it is no sound pickle ({type(error).__name__}: {error})") from error

    def heading(self) -> tuple[str, tuple[object, ...]]:
        heading = self.next()
        match heading if type(heading) is tuple else (heading, None):
            case type() as cls, (None | tuple()) as arguments:
                return name_of(cls), arguments or ()
            case (str(module), str(name)), (None | tuple()) as arguments:
                return _dotted(module, name), arguments or ()
        raise Unreadable("it names no class")


def class_name_in(data: bytes) -> str:
    return _Unpickler(data).heading()[0]


def unpickle(data: bytes) -> Pickled:
    """A record is two pickles that share one memo: the class, then the state."""
    unpickler = _Unpickler(data)
    try:
        return Pickled(*unpickler.heading(), unpickler.next(), unpickler.referred)
    except Unreadable as error:
        if not isinstance(error.__cause__, UnicodeDecodeError) or (mended := _with_bytes(data)) == data:
            raise
        return unpickle(mended)._replace(has_python_2_text=True)


def _with_bytes(data: bytes) -> bytes:
    """Turns each `str` of Python 2 that is not ASCII into bytes, whose opcodes have the same layout."""
    mended, source = bytearray(data), io.BytesIO(data)
    with suppress(ValueError):
        for opcode, text, at in chain(pickletools.genops(source), pickletools.genops(source)):
            if opcode.name in BYTES_OPCODES and at is not None and not str(text).isascii():
                mended[at : at + 1] = BYTES_OPCODES[opcode.name]
    return bytes(mended)


# Mappings and trees


def tree_kind(class_name: str) -> str | None:
    """`BTree`, `TreeSet`, `Bucket` or `Set`, of whatever family."""
    found = TREE_CLASS.fullmatch(class_name)
    return found[1] if found else None


def contents_field(state: object) -> str | None:
    """Where a `PersistentMapping` or `PersistentList` has its contents. Old ones used another name."""
    return next((name for name in ("data", "_container") if isinstance(state, dict) and name in state), None)


def looks_like_tree(state: object) -> bool:
    """A subclass of a BTree can be told only by the form of its state."""
    match state:
        case (tuple((Reference(), *_)), Reference()) | (((tuple(),),),):
            return type(state) is tuple
    return False


def buckets(
    top: Pickled, load: Callable[[int], Pickled], complain: Callable[[str], None]
) -> Iterator[Entries]:
    """Goes down the branches, as a look-up does, so that a lost bucket takes no others with it."""
    is_set = tree_kind(top.class_name) in ("Set", "TreeSet")
    seen = OidSet()
    waiting: list[Pickled | Reference] = [top]
    while waiting:
        node = waiting.pop()
        where = f"its node {node.oid:#x}" if isinstance(node, Reference) else "its top node"
        try:
            if isinstance(node, Reference):
                if not seen.add(node.oid):
                    raise Unreadable("it is in the tree twice")
                node = load(node.oid)
            entries, children = _parts(node, is_set)
        except Unreadable as error:
            complain(f"the entries under {where} are left out: {error}")
            continue
        waiting += reversed(children)
        yield entries


def _parts(node: Pickled, is_set: bool) -> tuple[Entries, list[Reference]]:
    is_bucket = tree_kind(node.class_name) in ("Bucket", "Set")
    match is_bucket, node.state:
        case _, None:
            return [], []
        case (True, (tuple(flat), *_)) | (False, (((tuple(flat), *_),),)):
            if is_set:
                return [(key, None) for key in flat], []
            if len(flat) % 2 == 0:
                return list(zip(flat[::2], flat[1::2], strict=True)), []
        case False, (tuple(branch), _) if all(isinstance(child, Reference) for child in branch[::2]):
            return [], list(branch[::2])
    raise Unreadable("its state is not that of a BTree")


def shown(data: object, depth: int = 0) -> str:
    """Enough of it for the user to find it in the ZODB."""
    match data:
        case _ if depth > 4:
            return "..."
        case Reference():
            return f"<object {data.oid:#x}>"
        case Call():
            parts = data.arguments if data.state is None else (*data.arguments, data.state)
            return data.name + shown(parts, depth + 1)
        case tuple() | list():
            brackets = "()" if isinstance(data, tuple) else "[]"
            return ", ".join(shown(item, depth + 1) for item in data[:8]).join(brackets)
        case dict():
            return shown(list(data.items()), depth)
        case type():
            return name_of(data)
        case int() if data.bit_length() > 256:
            return f"{data:#x}"[:80]
    return f"{data!r:.80}"
