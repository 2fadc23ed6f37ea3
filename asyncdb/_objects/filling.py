"""Giving a blank or unloaded object the class and the state that its record holds."""

from collections.abc import Callable
from typing import Any

from asyncdb._errors import ClassError
from asyncdb._objects import codec
from asyncdb._objects.blob import Blob
from asyncdb._objects.build import misfit, reference_name, upgraded
from asyncdb._objects.persistent import Persistent, get_oid, layout_of
from asyncdb._objects.unknown import UnknownObject, describe


def wake(ghost: Persistent, cls: type[Persistent], name: str) -> str | None:
    """Gives a ghost the class that its record names. Returns the name that the reference had, if another."""
    expected = layout_of(type(ghost)).cls
    former = reference_name(ghost) if expected is not cls or cls is UnknownObject else None
    try:
        object.__setattr__(ghost, "__class__", cls)
    except TypeError:
        raise ClassError(
            f"Oid {get_oid(ghost)} is a {name}, but a reference calls it a {former}. Import the class before "
            f"loading what refers to it, and keep {former!r} among its aliases."
        ) from None
    if expected is UnknownObject:
        layout_of(UnknownObject).clear(ghost)
    return None if former == name else former


def set_state(
    obj: Persistent,
    record: bytes,
    parsed: codec.Parsed,
    reference: Callable[[int, str], Persistent],
    blob: Callable[[bytes], Blob],
) -> bool:
    """True if the object is sure to encode to the same record."""
    name, version, fields = parsed
    if type(obj) is UnknownObject:
        describe(obj, name, None, version)
    state: Any
    if fields is not None:
        state, exact = dict(fields), True
    else:
        try:
            state, exact = codec.decode_state(record, reference, blob, fields=True)
        except ValueError as error:
            raise codec.unreadable(f"oid {get_oid(obj)} ({name})", error) from error
    if type(obj) is UnknownObject:
        describe(obj, name, state, version)
        return exact
    layout = layout_of(type(obj))
    naming = layout.naming
    if version != naming.version:
        state, exact = upgraded(naming, state, version), False
    try:
        return layout.fill(obj, state) and exact and name == naming.name
    except Exception as error:
        raise misfit(name, error) from error
