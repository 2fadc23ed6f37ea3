"""`Persistent`: the base of every class whose instances are records of their own."""

import sys
import threading
import weakref
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Protocol, Self

from asyncdb._errors import NotLoadedError
from asyncdb._native import NATIVE, kernel
from asyncdb._objects.layout import Layout, module_of
from asyncdb._objects.registry import announce, register

# How many persistent objects one `repr` shows in full. A graph has far more paths than objects.
REPR_BUDGET = 20
MODEL_MAKER = "pydantic._internal._config", "for_model"

_new_instance, _no_init, _set_attribute = object.__new__, object.__init__, object.__setattr__


class Owner(Protocol):
    """What an object needs of the transaction that it belongs to."""

    closed: bool
    touched: list["Persistent | Cell"]

    @property
    def blob_source(self) -> Any:
        """One per open database, so it also tells another database from another transaction."""

    def check_open(self) -> None: ...

    def check_writable(self) -> None: ...

    def check_own(self, obj: "Persistent") -> None: ...

    async def instance(self, oid: int) -> "Persistent": ...


class Cell:
    """A plain value that a container holds and that may change in place, such as a list in a `Map`."""

    __slots__ = ("key", "live", "stored", "value")

    def __init__(self, key: object, value: object, stored: bytes | None = None) -> None:
        self.key = key
        self.value = value
        self.stored = stored
        """The record that it was loaded from."""
        self.live = True
        """False once it was replaced or deleted."""

    def __str__(self) -> str:
        # Python refuses to print an int of thousands of digits.
        shown = "..." if isinstance(self.key, int) and self.key.bit_length() > 256 else repr(self.key)[:80]
        return f"the value under the key {shown} of a Map"


class _Body(NamedTuple):
    """What a class statement defined, before any decorator added to it."""

    cls: weakref.ref[type]
    names: frozenset[str]


class _NoModel:
    """Explains why a class cannot derive from both `Persistent` and pydantic's `BaseModel`.

    Python refuses it as a "lay-out conflict" before any hook of ours runs. But first pydantic asks each base
    for its `model_config`. To anyone else the attribute does not exist.
    """

    def __get__(self, instance: object, cls: type) -> NoReturn:
        caller = sys._getframe(1)
        if (caller.f_globals.get("__name__"), caller.f_code.co_name) == MODEL_MAKER:
            raise TypeError(
                "A class cannot be both a pydantic BaseModel and an asyncdb.Persistent. For a validated "
                "object, leave out BaseModel and decorate the class with `@pydantic.dataclasses.dataclass`. "
                "Or leave out Persistent, and keep the model as a value in a field or a Map."
            )
        raise AttributeError(f"{cls.__name__!r} object has no attribute 'model_config'")


class Persistent:
    """The base class of models. Each instance is a record of its own, with an oid as its primary key.

        @dataclass
        class Order(asyncdb.Persistent):
            customer: Customer
            total: int

    It is stored once a table or `tx.root` reaches it. The commit finds changes, so there is nothing to save.
    A field that holds another model is loaded by awaiting it: `await order.customer`.
    """

    # The dict is there for slotted subclasses too, so that `_v_*` attributes can always be assigned.
    __slots__ = ("__dict__", "__weakref__", "_asyncdb_oid", "_asyncdb_positions", "_asyncdb_txn")

    if TYPE_CHECKING:
        # Hidden at run time from libraries that evaluate the annotations of a class and its bases.
        _asyncdb_oid: int | None
        _asyncdb_txn: Owner | None
        _asyncdb_layout: ClassVar[Layout]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # `slots=True` makes a second class from the namespace of the first, which brings the first's body.
        body: _Body | None = vars(cls).get("_asyncdb_body")
        if body is None:
            type.__setattr__(cls, "_asyncdb_body", _Body(weakref.ref(cls), frozenset(vars(cls))))
        announce(cls, replacing=body.cls() if body else None)

    if not TYPE_CHECKING:
        # A checker that saw these would accept any arguments, and assignment to any name.
        model_config = _NoModel()

        def __new__(cls, /, *args, **kwargs):
            if cls._asyncdb_layout.cls is not cls:
                layout_of(cls)
            if cls.__init__ is _no_init and (args or kwargs):
                raise TypeError(f"{cls.__name__}() takes no arguments")
            self = _new_instance(cls)
            if not NATIVE or kernel.without_owner(self) is None:
                set_oid(self, None)
                set_txn(self, None)
            return self

        def __setattr__(self, name, value):
            if txn_of(self) is not None:
                _check_assignment(self, name)
            _set_attribute(self, name, value)

        def __delattr__(self, name):
            _check_assignment(self, name)
            object.__delattr__(self, name)

    def __await__(self) -> Generator[Any, None, Self]:
        # An unloaded reference has another class, with another `__await__`.
        yield from ()
        return self

    def __getstate__(self) -> Any:
        """The stored fields. The oid is not among them, so a copy is a new object."""
        return layout_of(type(self)).fields_of(self)

    def __setstate__(self, state: Any) -> None:
        layout_of(type(self)).set_fields(self, state)

    def __repr__(self) -> str:
        return _bounded_repr(self, _fields_repr)


class Container(Persistent):
    """The base of `Map`, `Table` and `Counter`, which store themselves and need no loading."""

    __slots__ = ()

    if not TYPE_CHECKING:
        __setattr__ = object.__setattr__
        __delattr__ = object.__delattr__

    def _start_stored(self) -> None:
        """Takes the place of `__init__` in a reference to a stored container."""
        raise NotImplementedError

    def _new_contents(self) -> object:
        """All that a container with no oid holds, as a storable value.

        It tells whether one that a default or an upgrade made has been written to since.
        """
        raise NotImplementedError

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} cannot be copied or pickled. Fill a new one from a scan of it."
        )


CONTAINERS: dict[str, type[Container]] = {}
"""By their stored names."""


def register_container(cls: type[Container], name: str) -> None:
    register(cls, name=name)
    CONTAINERS[name] = cls


class _Slot(Protocol):
    def __get__(self, instance: Persistent, /) -> Any: ...
    def __set__(self, instance: Persistent, value: Any, /) -> None: ...


# The slots' own accessors pass by `__setattr__`, and by the slow `__getattribute__` of an unloaded reference.
_oid_slot: _Slot = vars(Persistent)["_asyncdb_oid"]
_txn_slot: _Slot = vars(Persistent)["_asyncdb_txn"]
get_oid: Callable[[Persistent], int | None] = _oid_slot.__get__
set_oid: Callable[[Persistent, int | None], None] = _oid_slot.__set__
txn_of: Callable[[Persistent], Owner | None] = _txn_slot.__get__
set_txn: Callable[[Persistent, Owner | None], None] = _txn_slot.__set__
dict_of: Callable[[Persistent], dict[str, object]] = vars(Persistent)["__dict__"].__get__

Persistent._asyncdb_layout = Layout(Persistent)
register(Persistent, name="asyncdb.Persistent")


def oid(obj: Persistent) -> int | None:
    """The object's permanent id: `None` until it has one, and again if its first commit fails."""
    if not isinstance(obj, Persistent):
        raise TypeError(f"Only an asyncdb.Persistent has an oid, and a {type(obj).__name__} is none.")
    return get_oid(obj)


def is_loaded(obj: Persistent) -> bool:
    cls = type(obj)
    return cls._asyncdb_layout.ghost_class is not cls


def not_loaded(ghost: Persistent, action: str) -> NotLoadedError:
    return NotLoadedError(
        f"Cannot {action} this {type(ghost).__qualname__} (oid {get_oid(ghost)}), which is not loaded. "
        "Load it in its transaction with `await obj`, as in `customer = await order.customer`."
    )


def container_reference(cls: type[Container], oid: int, txn: Owner | None) -> Container:
    container = _new_instance(cls)
    set_oid(container, oid)
    set_txn(container, txn)
    container._start_stored()
    return container


def new_contents(container: Container) -> object:
    return container._new_contents()


def layout_of(cls: type[Persistent]) -> Layout:
    """Also finishes a class at its first use, which is the first moment known to follow its decorators."""
    layout = cls._asyncdb_layout
    if layout.cls is cls or layout.ghost_class is cls:
        return layout
    layout = Layout(cls)
    if not issubclass(cls, Container):
        _restore_identity(cls)
        _guard_assignment(cls, "__setattr__")
        _guard_assignment(cls, "__delattr__")
        _guard_repr(cls)
    cls._asyncdb_layout = layout
    return layout


def _check_assignment(obj: Persistent, name: str) -> None:
    txn = txn_of(obj)
    if txn is not None and not layout_of(type(obj)).is_volatile(name):
        if not is_loaded(obj):
            # A method has called `super().__setattr__`, and so passed the reference's own by.
            raise not_loaded(obj, f"change `{name}` of")
        txn.check_writable()
        txn.touched.append(obj)


def _restore_identity(cls: type) -> None:
    """Takes back the `__eq__` and `__hash__` that dataclasses and attrs derive from the fields."""
    for base in cls.__mro__[:-1]:
        namespace = vars(base)
        if "__eq__" not in namespace:
            continue
        if "__dataclass_fields__" not in namespace and "__attrs_attrs__" not in namespace:
            return
        body: _Body | None = namespace.get("_asyncdb_body")
        if body is None:
            # A mixin is not ours to change, so `cls` overrides it. Generated code has no file.
            code = getattr(namespace["__eq__"], "__code__", None)
            if code is not None and code.co_filename.startswith("<"):
                type.__setattr__(cls, "__eq__", object.__eq__)
                if vars(cls).get("__hash__") is None:
                    type.__setattr__(cls, "__hash__", object.__hash__)
            return
        if "__eq__" in body.names:
            return
        for name in ("__eq__", "__hash__"):
            if name in namespace and name not in body.names:
                type.__delattr__(base, name)


def _guard_assignment(cls: type, method: str) -> None:
    """A frozen class, attrs or a user may have put in a `__setattr__` that never calls ours."""
    own = getattr(cls, method)
    if own is getattr(Persistent, method) or module_of(own) == __name__:
        return
    plain = getattr(object, method)

    def guarded(self: Persistent, name: str, *value: object) -> None:
        if layout_of(type(self)).is_volatile(name):
            plain(self, name, *value)
        else:
            _check_assignment(self, name)
            own(self, name, *value)

    setattr(cls, method, guarded)


def _guard_repr(cls: type[Persistent]) -> None:
    own = cls.__repr__
    if module_of(own) == __name__:
        return

    def guarded(self: Persistent) -> str:
        # Through `super()`, a subclass's guard is already in place.
        return _bounded_repr(self, own) if type(self).__repr__ is guarded else own(self)

    type.__setattr__(cls, "__repr__", guarded)


class _Shown(threading.local):
    """The objects that the outermost `repr` of this thread has shown so far, and those it is inside."""

    def __init__(self) -> None:
        self.count = 0
        self.inside: set[int] = set()


_shown = _Shown()


def _bounded_repr(obj: Persistent, render: Callable[[Persistent], str]) -> str:
    if not _shown.inside:
        _shown.count = 0
    if id(obj) in _shown.inside or _shown.count >= REPR_BUDGET:
        return _short_repr(obj)
    _shown.count += 1
    _shown.inside.add(id(obj))
    try:
        return render(obj)
    except Exception:
        return _short_repr(obj)
    finally:
        _shown.inside.discard(id(obj))


def _fields_repr(obj: Persistent) -> str:
    if isinstance(obj, Container):
        return _short_repr(obj)
    fields = layout_of(type(obj)).fields_of(obj)
    return f"{type(obj).__qualname__}({', '.join(f'{name}={value!r}' for name, value in fields.items())})"


def _short_repr(obj: Persistent) -> str:
    number = get_oid(obj)
    return f"<{type(obj).__qualname__}, {'new' if number is None else f'oid {number}'}>"
