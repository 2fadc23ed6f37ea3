"""`Unknown`: what stands in for an object or a value whose class this program lacks."""

from typing import TYPE_CHECKING, Any, NoReturn

from asyncdb._errors import ClassError
from asyncdb._objects.persistent import Persistent, get_oid, is_loaded, layout_of, not_loaded
from asyncdb._objects.pickling import WHOLE


class Unknown:
    """An object or a value whose class is missing. It is stored again just as it was."""

    __slots__ = ()

    def __new__(cls, *_: object) -> "Unknown":
        if cls is Unknown:
            raise TypeError("An Unknown is not made directly. It is what data of a missing class loads as.")
        return super().__new__(cls)

    @property
    def class_name(self) -> str:
        """The name that the class was stored under."""
        return stored_name_of(self).removeprefix(WHOLE)

    @property
    def state(self) -> Any:
        """The fields as a dict, or whatever the class's `__getstate__` gave."""
        if isinstance(self, Persistent) and not is_loaded(self):
            raise not_loaded(self, "read `state` of")
        return _namespace(self)["state"]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith(("__", "_v_")):
            raise AttributeError(name)
        raise _missing(self, name)

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_v_"):
            raise _missing(self, name)
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        if not name.startswith("_v_"):
            raise _missing(self, name)
        object.__delattr__(self, name)

    def __repr__(self) -> str:
        where = f", oid {get_oid(self)}" if isinstance(self, Persistent) else ""
        return f"<Unknown {self.class_name}{where}>"


class UnknownObject(Unknown, Persistent):
    """Has no slots of its own, so that a reference can still become the class that its record names."""

    __slots__ = ()

    if TYPE_CHECKING:

        def __new__(cls) -> "UnknownObject": ...


class UnknownValue(Unknown):
    """Its version is `None` if it stands for one of the standard types."""


def unknown_object(class_name: str, state: object, version: int = 1) -> UnknownObject:
    """A new object that is stored as if it were an instance of that class."""
    obj = UnknownObject()
    describe(obj, class_name, state, version)
    return obj


def unknown_value(class_name: str, state: object, version: int | None = 1) -> Unknown:
    """A value that is stored as if it were an instance of that class."""
    value = UnknownValue()
    describe(value, class_name, state, version)
    return value


def describe(unknown: Unknown, class_name: str, state: object, version: int | None = 1) -> None:
    """Sets what `unknown` stands for. In a cycle, that is known only after it was made."""
    _namespace(unknown).update(class_name=class_name, state=state, version=version)


def reference_name(obj: Persistent) -> str:
    """The class name that a reference to `obj` carries."""
    if issubclass(type(obj), Unknown):
        return str(obj.class_name)  # type: ignore[attr-defined]
    return layout_of(type(obj)).naming.name


def stored_name_of(unknown: Unknown) -> str:
    return str(_namespace(unknown)["class_name"])


def version_of(unknown: Unknown) -> Any:
    return _namespace(unknown)["version"]


def _namespace(unknown: Unknown) -> dict[str, Any]:
    namespace: dict[str, Any] = object.__getattribute__(unknown, "__dict__")
    return namespace


def _missing(unknown: Unknown, field: str) -> ClassError:
    name = unknown.class_name
    return ClassError(
        f"Cannot use `{field}`, because the class {name} is missing. Import the module that defines it, "
        "and pass it to `asyncdb.register` if it is a plain value class. Or give its successor "
        f"`@asyncdb.register(aliases=[{name!r}])`. The stored fields are in `.state`."
    )
