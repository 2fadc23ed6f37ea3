"""How an attribute is kept in the hidden container: one entry for each target and key.

A target's *store path* is `/files/...` or `/objects/<oid>`. An entry's key is the parts of that path, each
ended by a NUL, then another NUL, then the attribute's key. So the container is in the order in which a
metadata tree is written, and a target and a subtree are each one range.
"""

from asyncdb import _limits
from asyncdb._attrs.metadata_journal import Set, Unset, Value
from asyncdb._containers.node import RAW
from asyncdb._errors import LimitError

FILES = b"/files"
OBJECTS = b"/objects"
_STRING, _LIST = RAW + b"S", RAW + b"L"


def store_path_of(target: int | str) -> bytes:
    """Of an oid or a path."""
    return (
        FILES + target.removesuffix("/").encode() if isinstance(target, str) else b"%s/%d" % (OBJECTS, target)
    )


def subtree_range(store_path: bytes) -> tuple[bytes, bytes]:
    parts = store_path[1:].replace(b"/", b"\0")
    return parts + b"\0", parts + b"\1"


def target_range(store_path: bytes) -> tuple[bytes, bytes]:
    return subtree_range(store_path + b"/")


def entry_key(store_path: bytes, key: bytes) -> bytes:
    return store_path[1:].replace(b"/", b"\0") + b"\0\0" + key


def split_key(stored_key: bytes) -> tuple[bytes, bytes]:
    """The store path and the attribute's key."""
    parts, _, key = stored_key.partition(b"\0\0")
    return b"/" + parts.replace(b"\0", b"/"), key


def oid_at(store_path: bytes) -> int:
    return int(store_path[len(OBJECTS) + 1 :])


def target_and_key(stored_key: bytes) -> tuple[int | str, str]:
    path, key = split_key(stored_key)
    return oid_at(path) if path.startswith(OBJECTS) else path[len(FILES) :].decode() or "/", key.decode()


def describe_key(stored_key: bytes) -> str:
    target, key = target_and_key(stored_key)
    name = f"object {target}" if isinstance(target, int) else repr(target)
    return f"the attribute {key!r} of {name}"


def encode_entry(value: Value) -> bytes:
    return _STRING + value if isinstance(value, bytes) else _LIST + b"\0".join((*value, b""))


def decode_entry(entry: bytes) -> Value:
    body = entry[len(_STRING) :]
    return body if entry.startswith(_STRING) else tuple(body.split(b"\0")[:-1])


def operation_of(stored_key: bytes, entry: bytes | None) -> Set | Unset:
    store_path, key = split_key(stored_key)
    return Unset(store_path, key) if entry is None else Set(store_path, key, decode_entry(entry))


# Between the user's strings and bytes


def checked_key(key: object) -> bytes:
    if not isinstance(key, str):
        raise TypeError(f"An attribute's key is a str, not a {type(key).__name__}.")
    if not key:
        raise ValueError("An attribute's key cannot be empty.")
    if len(key) > _limits.ATTRIBUTE_KEY or len(encoded := _encoded(key, "key")) > _limits.ATTRIBUTE_KEY:
        raise LimitError(f"An attribute's key may take {_limits.ATTRIBUTE_KEY:,} bytes of UTF-8 at most.")
    return encoded


def checked_value(value: object) -> Value:
    if isinstance(value, str):
        _check_size(len(value))
        encoded = _encoded(value, "value")
        _check_size(len(encoded))
        return encoded
    if not isinstance(value, list):
        raise TypeError(f"An attribute's value is a str or a list of str, not a {type(value).__name__}.")
    if len(value) > _limits.ATTRIBUTE_LIST:
        raise LimitError(f"An attribute's list may have {_limits.ATTRIBUTE_LIST:,} items at most.")
    for item in value:
        if not isinstance(item, str):
            raise TypeError(
                f"An attribute's list holds only str, and this one holds a {type(item).__name__}."
            )
    _check_size(sum(map(len, value)))
    items = tuple(_encoded(item, "value") for item in value)
    _check_size(sum(map(len, items)))
    return items


def as_text(value: Value) -> str | list[str]:
    return value.decode() if isinstance(value, bytes) else [item.decode() for item in value]


def _encoded(text: str, what: str) -> bytes:
    if "\0" in text:
        raise ValueError(f"An attribute's {what} cannot hold a NUL. Encode binary data, as base64 for one.")
    try:
        return str.encode(text)
    except UnicodeEncodeError:
        raise ValueError(
            f"An attribute's {what} must be valid Unicode, and this one has a lone surrogate."
        ) from None


def _check_size(size: int) -> None:
    if size > _limits.ATTRIBUTE_VALUE:
        raise LimitError(
            f"An attribute's value may take {_limits.ATTRIBUTE_VALUE:,} bytes of UTF-8 at most. Keep larger "
            "contents as a file."
        )
