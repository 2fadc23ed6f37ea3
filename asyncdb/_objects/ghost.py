"""Unloaded references, and giving one the class and the state that its record holds.

A ghost is an instance of a subclass that refuses to show fields. Loading turns it into an instance of the
class itself, so a loaded object pays nothing for any of this.
"""

from abc import ABCMeta
from collections.abc import Generator
from functools import cached_property
from inspect import getattr_static
from types import FunctionType
from typing import Any, NoReturn, cast

from asyncdb._errors import ClassError
from asyncdb._native import NATIVE
from asyncdb._objects.layout import INTERNAL_PREFIX, VOLATILE_PREFIX, Layout
from asyncdb._objects.persistent import (
    Container,
    Owner,
    Persistent,
    container_reference,
    dict_of,
    get_oid,
    is_loaded,
    layout_of,
    not_loaded,
    set_oid,
    set_txn,
    txn_of,
)
from asyncdb._objects.registry import PLAIN_CLASSES, find_class, misfit, upgraded
from asyncdb._objects.unknown import UnknownObject, describe, reference_name

METHODS = (FunctionType, classmethod, staticmethod, property, cached_property)

_new_instance = object.__new__


class Ghost:
    __slots__ = ()

    def __init_subclass__(cls) -> None:
        """Keeps the ghost class from the hooks of the user's classes, and from the registry."""

    def __getattribute__(self: Any, name: str) -> Any:
        if name == "__class__":
            return layout_of(type(self)).cls
        if _shows(layout_of(type(self)).cls, name):
            return object.__getattribute__(self, name)
        raise not_loaded(self, f"read `{name}` of")

    def __setattr__(self: Any, name: str, value: object) -> None:
        if not layout_of(type(self)).is_volatile(name):
            raise not_loaded(self, f"assign `{name}` of")
        object.__setattr__(self, name, value)

    def __delattr__(self: Any, name: str) -> None:
        if not layout_of(type(self)).is_volatile(name):
            raise not_loaded(self, f"delete `{name}` of")
        object.__delattr__(self, name)

    def __await__(self: Any) -> Generator[Any, None, Persistent]:
        txn, oid = txn_of(self), get_oid(self)
        assert txn is not None and oid is not None
        return txn.instance(oid).__await__()

    def __reduce_ex__(self: Any, protocol: object) -> NoReturn:
        raise not_loaded(self, "copy or pickle")

    def __dir__(self: Any) -> list[str]:
        return dir(layout_of(type(self)).cls)

    def __repr__(self: Any) -> str:
        return f"<{type(self).__qualname__}, oid {get_oid(self)}, not loaded>"


class _UnloadedField:
    """A frozen class assigns with `object.__setattr__`, which only a descriptor can refuse."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, ghost: Persistent | None, cls: Any) -> object:
        if ghost is None:
            return getattr(layout_of(cls).cls, self._name)
        raise not_loaded(ghost, f"read `{self._name}` of")

    def __set__(self, ghost: Persistent, value: object) -> NoReturn:
        raise not_loaded(ghost, f"assign `{self._name}` of")

    def __delete__(self, ghost: Persistent) -> NoReturn:
        raise not_loaded(ghost, f"delete `{self._name}` of")


def ghost_class(layout: Layout) -> type:
    if layout.ghost_class is None:
        cls = layout.cls
        namespace = {
            "__slots__": (),
            "__module__": cls.__module__,
            "__qualname__": cls.__qualname__,
            "_asyncdb_layout": layout,
        }
        if cls is not UnknownObject:
            hidden = [name for name in layout.declared_names() if not _shows(cls, name)]
            namespace |= {name: _UnloadedField(name) for name in hidden}
        if hasattr(cls, "__del__"):
            namespace["__del__"] = lambda _: None
        # A user's metaclass is passed by, but an ABC needs caches of its own.
        make: Any = ABCMeta.__new__ if isinstance(cls, ABCMeta) else type.__new__
        made = make(type(cls), cls.__name__, (Ghost, cls), namespace)
        # Another thread may have been quicker, and its ghosts are known by their class.
        if layout.ghost_class is None:
            layout.ghost_class = made
    assert layout.ghost_class is not None
    return layout.ghost_class


def _shows(cls: type, name: str) -> bool:
    """Methods are let through, and fail once they touch a field. A class-level value may be a default."""
    if name.startswith("__") and name.endswith("__"):
        return name != "__dict__"
    if name.startswith((VOLATILE_PREFIX, INTERNAL_PREFIX)):
        return True
    is_field = name in getattr(cls, "__dataclass_fields__", ())
    return not is_field and isinstance(getattr_static(cls, name, None), METHODS)


def persistent_class(name: str) -> type[Persistent]:
    """`UnknownObject` if this program has no persistent class of that name."""
    cls = find_class(name)
    return cls if cls is not None and issubclass(cls, Persistent) else UnknownObject


def new_reference(name: str, oid: int, txn: Owner | None) -> Persistent:
    """A ghost, or a container, which needs no loading."""
    cls = persistent_class(name)
    if issubclass(cls, Container):
        return container_reference(cls, oid, txn)
    ghost: Any = object.__new__(ghost_class(layout_of(cls)))
    if cls is UnknownObject:
        describe(ghost, name, None)
    set_oid(ghost, oid)
    set_txn(ghost, txn)
    return ghost  # type: ignore[no-any-return]


def check_unassigned(ghost: Persistent) -> None:
    """Python tells nobody when `object.__setattr__` adds a name that the class does not declare."""
    layout = layout_of(type(ghost))
    if is_loaded(ghost) or layout.cls is UnknownObject:
        return
    for name in dict_of(ghost):
        if not layout.is_volatile(name):
            raise not_loaded(ghost, f"keep the `{name}` that was assigned to")


def wake(ghost: Persistent, name: str) -> str | None:
    """Gives a ghost the class that its record names. Returns the name that the reference had, if another."""
    check_unassigned(ghost)
    cls, expected = persistent_class(name), layout_of(type(ghost)).cls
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


def fill(
    obj: Persistent | None, oid: int, name: str, version: int, state: Any, txn: Owner
) -> tuple[Persistent, bool]:
    """Gives a woken object its state, or makes one. With it comes whether it is sure to give the same back.

    If this raises, the object is a ghost.
    """
    if obj is None:
        cls = find_class(name)
        obj = _new_instance(cls if cls is not None and issubclass(cls, Persistent) else UnknownObject)
        set_oid(obj, oid)
    cls = type(obj)
    if cls is UnknownObject:
        describe(cast(UnknownObject, obj), name, state, version)
        set_txn(obj, txn)
        return obj, True
    layout = cls._asyncdb_layout
    if layout.cls is not cls:
        layout = layout_of(cls)
    naming = layout.naming
    # With no owner, a `__setstate__` may assign fields even in a snapshot.
    set_txn(obj, None)
    try:
        if version != naming.version:
            state = upgraded(naming, state, version)
        try:
            fits = layout.fill(obj, state) and version == naming.version and name == naming.name
        except Exception as error:
            raise misfit(name, error) from error
        if NATIVE and fits and (names := layout.plain_names) and find_class(name) is cls:
            PLAIN_CLASSES[name] = cls, layout.ghost_class, version, names, dict.fromkeys(names)
        return obj, fits
    except BaseException:
        layout.clear(obj)
        object.__setattr__(obj, "__class__", ghost_class(layout))
        raise
    finally:
        set_txn(obj, txn)
