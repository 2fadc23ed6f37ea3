"""The names that classes are stored under, and the way back from a name to a class.

A name leads to the class that was defined or registered under it last. Failing that it is looked up in the
modules that are already imported, by reading namespaces only, so a stored name can make no code run.
"""

import os
import sys
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar, overload

from asyncdb._errors import ClassError

Upgrade = Callable[[Any, int], Any]
Class = TypeVar("Class", bound=type)

# A record's header gives the version and the length of the name 16 bits each.
LARGEST_VERSION = 65_535
LONGEST_NAME = 1000


@dataclass(slots=True)
class Naming:
    """How one class is stored. `register` changes it in place, so it may be kept."""

    name: str
    aliases: tuple[str, ...] = ()
    version: int = 1
    upgrade: Upgrade | None = None
    registered: bool = False


_namings: weakref.WeakKeyDictionary[type, Naming] = weakref.WeakKeyDictionary()
PLAIN_CLASSES: dict[str, tuple[type, type | None, int, tuple[str, ...], dict[str, None]]] = {}
"""By name, the classes whose last state became an instance's dict as it was. The C kernel goes on so.

With each come the class of its ghosts, its version, the names of those fields, and a dict of them to copy.
"""
_classes: dict[str, weakref.ref[type]] = {}
# A class that was registered must stay findable even if its maker keeps no reference to it.
_registered: dict[str, type] = {}
_generation = 0


@overload
def register(
    cls: Class,
    /,
    *,
    name: str | None = None,
    aliases: Iterable[str] = (),
    version: int = 1,
    upgrade: Upgrade | None = None,
) -> Class: ...


@overload
def register(
    *, name: str | None = None, aliases: Iterable[str] = (), version: int = 1, upgrade: Upgrade | None = None
) -> Callable[[Class], Class]: ...


def register(
    cls: Class | None = None,
    /,
    *,
    name: str | None = None,
    aliases: Iterable[str] = (),
    version: int = 1,
    upgrade: Upgrade | None = None,
) -> Class | Callable[[Class], Class]:
    """Allows a class as a value, or says how a class is stored. A call or a decorator.

    `name` replaces `module.qualname`, and `aliases` are names that the class was stored under before.
    `upgrade(state, stored_version)` returns the state for `version`. Subclasses inherit none of this.
    """
    if isinstance(aliases, str):
        raise TypeError(f"`aliases` is a list of names. Write aliases=[{aliases!r}].")
    former = tuple(aliases)
    for each in former if name is None else (name, *former):
        if not isinstance(each, str) or not each.isprintable() or not 0 < len(each) <= LONGEST_NAME:
            raise ValueError(f"A class's name is 1 to {LONGEST_NAME} printable characters, not {each!r}.")
    if type(version) is not int or not 1 <= version <= LARGEST_VERSION:
        raise ValueError(f"A class's version is an int from 1 to {LARGEST_VERSION}, not {version!r}.")
    if upgrade is not None and not callable(upgrade):
        raise TypeError(f"`upgrade` is a function of the state and its stored version, not {upgrade!r}.")

    def apply(cls: Class) -> Class:
        if not isinstance(cls, type):
            raise TypeError(f"`register` takes a class, not {cls!r}. A stored name is given as name=...")
        naming = naming_of(cls)
        naming.name = name or _default_name(cls)
        naming.aliases = former
        naming.version = version
        naming.upgrade = upgrade
        naming.registered = True
        announce(cls)
        return cls

    return apply if cls is None else apply(cls)


def announce(cls: type, *, replacing: type | None = None) -> None:
    """Makes the names of `cls` lead to it. `replacing` is a class that a decorator made it from."""
    global _generation
    _generation += 1
    if replacing is not None:
        _namings[cls] = naming_of(replacing)
    PLAIN_CLASSES.clear()
    naming = naming_of(cls)
    for name in (naming.name, *naming.aliases):
        _classes[name] = weakref.ref(cls)
    if naming.registered:
        _registered[naming.name] = cls


def generation() -> int:
    """Grows whenever a class is defined or registered, so what is known of the classes can be cached."""
    return _generation


def naming_of(cls: type) -> Naming:
    naming = _namings.get(cls)
    if naming is None:
        naming = _namings[cls] = Naming(_default_name(cls))
    return naming


def stored_name(cls: type) -> str:
    return naming_of(cls).name


def first_name(cls: type) -> str:
    """The name that stays the same when a class is renamed and keeps its old name as its first alias."""
    naming = naming_of(cls)
    return naming.aliases[0] if naming.aliases else naming.name


def find_class(name: str) -> type | None:
    """Any class of that name. Whether data may call it is for the caller to judge."""
    known = _classes.get(name)
    cls = known() if known is not None else None
    if cls is not None:
        return cls
    if "[" in name:
        return _find_parametrized(name)
    module_name = name
    while module_name := module_name.rpartition(".")[0]:
        path = name[len(module_name) + 1 :].split(".")
        cls = _find_in(sys.modules.get(module_name), path)
        if cls is None and module_name == _script_name():
            cls = _find_in(sys.modules.get("__main__"), path)
        if cls is not None:
            return cls
    return None


def upgraded(naming: Naming, state: object, version: int) -> Any:
    """`state`, which was stored at another version than the class has, as the class wants it."""
    if version > naming.version:
        raise ClassError(
            f"A {naming.name} was stored at version {version}, and this program's class is at version "
            f"{naming.version}. Run the newer program."
        )
    if naming.upgrade is None:
        return state
    step = f"The upgrade of {naming.name} from version {version} to {naming.version}"
    try:
        result = naming.upgrade(state, version)
    except Exception as error:
        raise ClassError(
            f"{step} raised {type(error).__name__}: {error}. Nothing stored was changed."
        ) from error
    if result is None:
        raise ClassError(f"{step} returned None. It must return the new state.")
    return result


def misfit(name: str, error: Exception) -> ClassError:
    return ClassError(
        f"A stored {name} does not fit this program's class ({type(error).__name__}: {error}). "
        "Mend the class, or convert the state with `asyncdb.register(version=..., upgrade=...)`."
    )


def generic_origin(cls: type) -> type | None:
    """`Page` for the class that pydantic makes for `Page[int]`."""
    origin: type | None = vars(cls).get("__pydantic_generic_metadata__", {}).get("origin")
    return origin


def _find_parametrized(name: str) -> type | None:
    """`Page[int]` exists only once a program has spelled it. Until then `Page` stands in for it."""
    origin_name, _, parameters = name.partition("[")
    origin = find_class(origin_name)
    if origin is None:
        return None
    subclasses: list[type] = type.__subclasses__(origin)
    for cls in subclasses:
        if generic_origin(cls) is origin and cls.__name__.partition("[")[2] == parameters:
            return cls
    return origin


def _find_in(module: object, path: list[str]) -> type | None:
    if not issubclass(type(module), ModuleType):
        return None
    # Not `vars`, which would wake a lazily loaded module.
    found = object.__getattribute__(module, "__dict__").get(path[0])
    for part in path[1:]:
        found = vars(found).get(part) if issubclass(type(found), type) else None
    return found if issubclass(type(found), type) else None


def _default_name(cls: type) -> str:
    origin = generic_origin(cls)
    if origin is not None:
        return f"{stored_name(origin)}[{cls.__name__.partition('[')[2]}"
    module = _script_name() if cls.__module__ in ("__main__", "__mp_main__") else cls.__module__
    return f"{module}.{cls.__qualname__}"


def _script_name() -> str:
    """The name that the running script would have if it were imported."""
    namespace = getattr(sys.modules.get("__main__"), "__dict__", {})
    if namespace.get("__spec__") is not None:
        return str(namespace["__spec__"].name)
    file = namespace.get("__file__")
    if not isinstance(file, str) or file.startswith("<"):
        return "__main__"
    return os.path.splitext(os.path.basename(file))[0]
