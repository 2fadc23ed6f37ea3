from collections.abc import Callable, Coroutine, Generator
from typing import Any

from asyncdb._model import Logged, Summary

def dump_record(
    name: str, version: int, state: object, refer: Callable[[Any], tuple[int, str] | None], base: type, /
) -> bytes | None:
    """The twin of `codec.dump_state`. Instances of `base` are references."""

def load_record(
    record: bytes, of_object: bool, targets: object, name_of: Callable[[Any], str], /
) -> tuple[str, int, Any, bool] | None:
    """The twin of `codec.load_record`. It calls `targets.reference`, and `name_of` on what that gives."""

def may_be_same(record: bytes, other: bytes, /) -> bool:
    """The twin of `pickling.may_be_same`."""

def bind_classes(*given: object) -> None:
    """Tells the kernel of the classes and tables that the twins of methods work with. See `overrides.py`."""

def twin_of(name: str, method: Callable[..., Any], /) -> Callable[..., Any]:
    """Gives the twin of a method, which calls `method` for whatever it does not do itself."""

def without_owner(obj: Any, /) -> Any:
    """The twin of the end of `Persistent.__new__`: it gives the object, with no oid and no transaction."""

class Wrapper:
    """The twin of `host.Wrapper`."""

    def __init__(self, coroutine: Coroutine[Any, Any, Any], /) -> None: ...
    def __await__(self) -> Generator[Any, None, Any]: ...

def check_record(record: bytes, /) -> tuple[str, tuple[int, ...]] | None:
    """The class name and oids in its header, if it lists no blob and `state_check.check_state` passes it."""

def sift_records(
    records: list[tuple[int, bytes]], least_oid: int, /
) -> tuple[list[int], list[tuple[int, bytes]]] | None:
    """The oids of records that `state_check.check_state` passes, and all the other records.

    It passes none that lists an oid or a blob, is of one of our own classes, or is below `least_oid`.
    """

def record_slots(encoded: bytes, headers: list[bytes], start: int, /) -> list[int] | None:
    """The twin of `compaction.record_slots`."""

def pack_entries(
    tid: int, segment: int, oids: list[int], positions: list[int], lengths: list[int], /
) -> bytes | None:
    """The twin of `entries.pack_entries`."""

def newest_entries(entries: bytes, /) -> bytes | None:
    """The twin of `entries.newest_entries`."""

def entries_to_index(entries: bytes, /) -> tuple[bytes, bytes] | None:
    """The twin of `entries.to_index`."""

def entries_from_index(index: bytes, details: bytes, segment: int, /) -> bytes | None:
    """The twin of `entries.from_index`."""

def exchange_numbers(pages: dict[int, Any], oids: list[int], numbers: list[int] = ..., /) -> list[int] | None:
    """The twin of `OidTable.put`, and without `numbers` of `OidTable.get`."""

def encode_node(
    class_name: str, is_leaf: bool, keys: list[bytes], entries: list[bytes], count: int, /
) -> bytes | None:
    """The twin of `node.encode_node`."""

def decode_node(
    data: bytes, class_names: frozenset[str], /
) -> tuple[bool, list[bytes], list[bytes], int] | None:
    """The twin of `node.decode_node`. It gives the arguments of `Node`."""

def encode_key(key: object, /) -> bytes | None:
    """The twin of `keys.encode_bound`."""

def encode_transaction(
    transaction: Logged,
    marker: bytes,
    position: int,
    synced: int,
    previous_of: Callable[[int], int | None],
    /,
) -> tuple[list[bytes], tuple[int, int, int, list[int], list[int], list[int]]] | None:
    """The twin of `fs2.encode_transaction`. It gives the same bytes in one piece."""

def decode_transaction(encoded: bytes, position: int, /) -> tuple[Any, ...] | None:
    """The twin of `fs2.decode_transaction`. It gives the fields of `Transaction`."""

def checked_records(encoded: bytes, headers: list[bytes], /) -> list[tuple[int, bytes]] | None:
    """The twin of `fs2.Transaction.records`."""

Cached: Any
"""The twin of `cache.Cached`."""

def lay_out(
    transactions: list[Logged],
    previous: dict[int, int],
    segment: int,
    start: int,
    last_tid: int,
    boundary: int,
    summary: type[Summary],
    /,
) -> tuple[list[bytes], list[Summary], tuple[list[int], list[int], int, list[int], bytearray]] | None:
    """The twin of `log_writer.lay_out`. It declines a batch that needs padding."""

def find_value(root: object, nodes: dict[Any, Any], key: bytes, /) -> bytes | None:
    """The twin of `Tree.get_nowait`, for keys of 8 bytes that are there and values of one length."""

def bisect_keys(keys: bytes, key: bytes, /) -> int:
    """The twin of `larch.bisect_keys`."""

def outdated_copies(copies: dict[Any, tuple[Any, tuple[object, ...]]], /) -> list[Any]:
    """The twin of `tracking.outdated_copies`."""
