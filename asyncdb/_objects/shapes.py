"""The classes that may be values, beyond the standard types, and how each kind is taken apart and made."""

import array
import collections
import copyreg
import enum
import functools
import logging
import sys
import types
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from asyncdb._objects.imported import UNSET, is_positional, pickled_model
from asyncdb._objects.layout import (
    VOLATILE_PREFIX,
    Layout,
    by_position,
    has_own_hook,
    pydantic_defaults,
    warn_of_deleted,
)
from asyncdb._objects.registry import generic_origin, naming_of
from asyncdb._objects.standard import BY_TYPE
from asyncdb._objects.whole import Whole, base_of

UNDECLARED = (
    collections.ChainMap,
    collections.UserDict,
    collections.UserList,
    collections.UserString,
    types.SimpleNamespace,
)
# What pydantic makes when it parses. Its secrets are left out on purpose: a record is not encrypted.
PYDANTIC_URLS = {"Url", "MultiHostUrl", "_BaseUrl", "_BaseMultiHostUrl"}
PYDANTIC_VALUES = {"NameEmail", "ByteSize", "PaymentCardNumber", "Color", "RGBA"}
NO_REDUCE = "store the plain data that it is made from, or a subclass whose __reduce__ calls that subclass"
REDUCERS = ("__reduce_ex__", "__reduce__", "__getnewargs_ex__", "__getnewargs__")
# What an inherited `__reduce__` may call, to take an instance apart or to make it.
USED_BY_REDUCE = frozenset(
    {
        "__new__",
        "__init__",
        "__str__",
        "__iter__",
        "__getitem__",
        "__setitem__",
        "__getstate__",
        "__setstate__",
    }
    | {"append", "extend", "update", "items", "keys"}
)

CACHES = (dict, weakref.WeakValueDictionary)

log = logging.getLogger("asyncdb")


class Shape:
    """An instance is made blank and then filled, or if `blank` gives `None`, by `make`.

    That is the class's usual form, which the first release reads. An instance that it would change is stored
    in the whole form: a dict with the contents under "value" and the attributes under "state".
    """

    keeps_identity = True
    """Whether two places that hold the same instance still do after a load."""
    runs_user_code = False
    """Whether only a trial can tell that `make` accepts what `state_of` gave."""
    has_own_reduce = False
    """Whether the class itself says what its state is."""
    shares_state = False
    """Whether a dict that is its state goes to a `__setstate__`, which may keep it."""
    upgrades_contents = False
    """Whether an `upgrade` is given only the "value" of the whole form, which is like the usual state."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls
        self.naming = naming_of(cls)

    def state_of(self, value: Any) -> object:
        raise NotImplementedError

    def blank(self) -> object | None:
        return None

    def make(self, blank: Any, state: Any) -> tuple[object, bool]:
        """The value, and whether `state_of` is sure to give the same state back."""
        raise NotImplementedError

    def is_bare(self, state: object) -> bool:
        """Whether it is from ZODB, where an instance without arguments looks like one of a plain class."""
        return False

    @functools.cached_property
    def whole(self) -> Whole | None:
        base = base_of(self.cls)
        return None if base is None else Whole(self.cls, base, hooks=not self.has_own_reduce)

    def leaves_out(self, value: Any) -> bool:
        """Whether it is plain that `state_of` misses a part of this instance."""
        return False

    def may_change(self, value: Any) -> bool:
        """Whether only comparing the result can tell that `make` gives this instance back."""
        return False

    def whole_state_of(self, value: Any) -> dict[str, object]:
        if self.whole is None:
            raise TypeError("it has attributes that its class does not declare")
        state = {"value": self.contents_of(value), "state": self.whole.attributes(value)}
        # The attributes of a dict may be its own items.
        return (
            state | {"state": None, "own dict": True} if getattr(value, "__dict__", None) is value else state
        )

    def contents_of(self, value: Any) -> object:
        assert self.whole is not None
        return self.whole.contents(value)

    def with_contents(self, blank: Any, contents: Any) -> object:
        assert self.whole is not None
        return self.whole.with_contents(blank, contents)

    def finish_whole(self, value: Any, rest: dict[str, Any]) -> None:
        assert self.whole is not None
        if rest.get("own dict"):
            object.__setattr__(value, "__dict__", value)
        else:
            self.whole.layout.fill(value, rest["state"])


class WithAttributes(Shape):
    """A standard type, such as `OrderedDict`. Its usual form is in `standard`."""

    def leaves_out(self, value: object) -> bool:
        return self.whole is not None and self.whole.has_attributes(value)


class Fields(Shape):
    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self._layout = Layout(cls)
        # The `__getstate__` of a standard base, such as `UUID`, knows nothing of a subclass's attributes.
        base = base_of(cls) or object
        self._inherits_hook = self._layout.gets_state and not has_own_hook(cls, "__getstate__", base)
        self.shares_state = self._layout.sets_state
        self._has_new = self._may_intern = self.cls.__new__ is not object.__new__

    def state_of(self, value: object) -> object:
        state = self._layout.state_of(value)
        if self._may_intern and not (type(state) is dict and not state):
            # One instance speaks for its class, since the search takes as long as the cache is.
            self._may_intern = False
            if _is_interned(value):
                log.warning(
                    "The __new__ of %s hands out instances that it keeps, but a stored one loads as a copy. "
                    "To load it through __new__, give the class a __getnewargs__.",
                    self.cls.__qualname__,
                )
        return state

    def blank(self) -> object:
        """With no hooks all that `__new__` made is stored, so it need not run again. Hooks may rely on it."""
        unheld = object.__new__(self.cls)
        if self._has_new and (self._layout.gets_state or self._layout.sets_state):
            with suppress(Exception):
                made = self.cls.__new__(self.cls)
                # Filling one that the class keeps would change it for every transaction.
                if type(made) is self.cls and sys.getrefcount(made) == sys.getrefcount(unheld):
                    return made
        return unheld

    def make(self, blank: object, state: object) -> tuple[object, bool]:
        if type(state) is dict and not state and self._has_new:
            # A sentinel has nothing but its identity, which its `__new__` keeps.
            with suppress(TypeError):
                if type(made := self.cls.__new__(self.cls)) is self.cls and not self._layout.fields_of(made):
                    blank = made
        return blank, self._layout.fill(blank, state)

    def leaves_out(self, value: object) -> bool:
        return self._inherits_hook and self.whole is not None and self.whole.has_attributes(value)


def _is_interned(value: object) -> bool:
    """Whether its class, or a global that `__new__` names, holds it or a dict with it."""
    new = type(value).__new__
    names = getattr(getattr(new, "__code__", None), "co_names", ())
    holders = [vars(cls).get(name) for cls in type(value).__mro__ for name in names]
    holders += [new.__globals__.get(name) for name in names]
    return any(
        each is value
        for holder in holders
        for each in (list(holder.values()) if isinstance(holder, CACHES) else [holder])
    )


class Model(Shape):
    """A pydantic model. Its usual state is one dict of its fields, its extras and its private attributes."""

    upgrades_contents = True

    def __init__(self, cls: Any) -> None:
        super().__init__(cls)
        self._fields = dict.fromkeys(cls.model_fields)
        self._private = dict.fromkeys(cls.__private_attributes__)
        self._taken = {*self._fields, *self._private, UNSET}
        self._defaults = pydantic_defaults(cls.model_fields)
        self._private_defaults = pydantic_defaults(cls.__private_attributes__)
        self._allows_extra = cls.model_config.get("extra") == "allow"
        self._layout = Layout(cls, next(base for base in cls.__mro__ if _is_base_model(base)))

    def state_of(self, value: Any) -> dict[str, object]:
        return self._joined(value, value.__pydantic_extra__)

    def _joined(self, value: Any, extra: dict[str, object] | None) -> dict[str, object]:
        fields = vars(value)
        state = {name: fields[name] for name in self._fields if name in fields}
        for name in () if len(state) == len(self._fields) else self._defaults.keys() - state.keys():
            warn_of_deleted(self.cls, name)
        for name in (
            self._private_defaults.keys() - (value.__pydantic_private__ or ()) if self._private else ()
        ):
            if not name.startswith(VOLATILE_PREFIX):
                warn_of_deleted(self.cls, name)
        unset = [name for name in state if name not in value.__pydantic_fields_set__]
        state.update(extra or ())
        for name, private in (value.__pydantic_private__ or {}).items():
            if name in self._private and not name.startswith(VOLATILE_PREFIX):
                state[name] = private
        if unset:
            state[UNSET] = unset
        return state

    def blank(self) -> object:
        return object.__new__(self.cls)

    def make(self, blank: Any, state: dict[str, Any]) -> tuple[object, bool]:
        fields = vars(blank)
        for name in self._fields:
            if name in state:
                fields[name] = state[name]
            elif name in self._defaults:
                fields[name] = self._defaults[name](blank)
        private = {name: value for name, value in state.items() if name in self._private}
        for name, default in self._private_defaults.items():
            if name not in private:
                private[name] = default(blank)
        extra = None
        if self._allows_extra:
            extra = {name: state[name] for name in state if name not in fields and name not in private}
            extra.pop(UNSET, None)
        given = {name for name in (*fields, *(extra or ())) if name in state}.difference(state.get(UNSET, ()))
        object.__setattr__(blank, "__pydantic_fields_set__", given)
        # A root model has `None` for these two in its class, and would take them for fields.
        if self._private or not self.cls.__pydantic_root_model__:
            object.__setattr__(blank, "__pydantic_private__", private if self._private else None)
        if not self.cls.__pydantic_root_model__:
            object.__setattr__(blank, "__pydantic_extra__", extra)
        return blank, list(self.state_of(blank)) == list(state)

    def leaves_out(self, value: Any) -> bool:
        extra = value.__pydantic_extra__
        return bool(
            (extra is not None) != self._allows_extra
            or not self._taken.isdisjoint(extra or ())
            or value.__pydantic_fields_set__.difference(self._fields) != set(extra or ())
            or self._undeclared(value)
            or self._undeclared_private(value)
        )

    def _undeclared(self, value: object) -> dict[str, object]:
        return {name: it for name, it in self._layout.fields_of(value).items() if name not in self._fields}

    def _undeclared_private(self, value: Any) -> dict[str, object]:
        private = (value.__pydantic_private__ or {}).items()
        return {
            name: it for name, it in private if not (name in self._private or self._layout.is_volatile(name))
        }

    def whole_state_of(self, value: Any) -> dict[str, object]:
        return {
            "value": self._joined(value, None),
            "state": self._undeclared(value),
            "extra": value.__pydantic_extra__,
            "private": self._undeclared_private(value),
            "set": value.__pydantic_fields_set__.difference(self._fields),
        }

    def with_contents(self, blank: Any, contents: Any) -> object:
        return self.make(blank, contents)[0]

    def finish_whole(self, value: Any, rest: dict[str, Any]) -> None:
        self._layout.set_fields(value, rest["state"])
        if not self.cls.__pydantic_root_model__:
            # A field that the class has lost is among the extras already.
            lost = value.__pydantic_extra__
            object.__setattr__(
                value, "__pydantic_extra__", lost | (rest["extra"] or {}) if lost else rest["extra"]
            )
        if rest["private"]:
            object.__setattr__(
                value, "__pydantic_private__", (value.__pydantic_private__ or {}) | rest["private"]
            )
        value.__pydantic_fields_set__.update(rest["set"])


class Member(Shape):
    """An enum's member goes by its name, since `auto()` renumbers. Combined flags have only a value."""

    keeps_identity = False

    def state_of(self, value: enum.Enum) -> object:
        if self.cls.__members__.get(value._name_) is value:
            return {"name": value._name_}
        return {"value": value._value_}

    def make(self, blank: None, state: dict[str, Any]) -> tuple[object, bool]:
        if "name" not in state:
            # An import from ZODB cannot tell an enum from any other class that a pickle calls.
            arguments = state.get("call", state.get("new"))
            return self.cls(*[state["value"]] if arguments is None else arguments), False
        name = state["name"]
        if name not in self.cls.__members__:
            raise LookupError(f"it has no member {name}; keep that name as an alias of the member to use")
        member = self.cls.__members__[name]
        return member, member._name_ == name


class NamedFields(Shape):
    upgrades_contents = True

    def state_of(self, value: tuple[object, ...]) -> object:
        return dict(zip(self.cls._fields, tuple.__iter__(value), strict=True))

    contents_of = state_of

    def with_contents(self, blank: None, contents: Any) -> object:
        return self._made(contents)[0]

    def _could_be_imported(self, fields: Sequence[object]) -> bool:
        """Whether the state of these fields is also what an import writes for the item in their list."""
        return self.cls._fields == ("new",) and type(fields[0]) is list and len(fields[0]) == 1

    def leaves_out(self, value: Any) -> bool:
        if self._could_be_imported(value):
            return True
        return hasattr(value, "__dict__") and self.whole is not None and self.whole.has_attributes(value)

    @functools.cached_property
    def _has_own_arguments(self) -> bool:
        """Whether its pickle has arguments for its `__new__` that need not be its fields."""
        owners = (base for base in self.cls.__mro__ if not vars(base).keys().isdisjoint(REDUCERS))
        return "_field_defaults" not in vars(next(owners))

    def make(self, blank: None, state: dict[str, Any]) -> tuple[object, bool]:
        if self._could_be_imported([state.get("new")]):
            _warn_of_import(self.cls)
            return self._made(state)[0], False
        return self._made(state)

    def _made(self, state: dict[str, Any]) -> tuple[object, bool]:
        if is_positional(self.cls._fields, state):
            # From ZODB, whose pickles do not name the fields.
            if self._has_own_arguments:
                return self.cls.__new__(self.cls, *state["new"]), False
            return self._made(by_position(self.cls._fields, state["new"]))[0], False
        fields = self.cls._field_defaults | state
        for name in self.cls._fields:
            if name not in fields:
                raise LookupError(f"its field `{name}` was not stored, and has no default")
        value = tuple.__new__(self.cls, [fields[name] for name in self.cls._fields])
        return value, tuple(state) == self.cls._fields


@functools.lru_cache(maxsize=1024)
def _warn_of_import(cls: type) -> None:
    log.warning(
        "A %s loads with a list of one item in its field `new`. If it was imported from ZODB, the field held "
        "the item itself: store `value._replace(new=value.new[0])` in its place.",
        cls.__qualname__,
    )


class Url(Shape):
    keeps_identity = False

    def state_of(self, value: object) -> object:
        return str(value)

    def is_bare(self, state: object) -> bool:
        return type(state) is not str and not _has_arguments(state)

    def make(self, blank: None, state: Any) -> tuple[object, bool]:
        # An import from ZODB has the text as an argument.
        text = state if type(state) is str else state["new"][0]
        url = self.cls(text)
        if str(url) == text + "/":
            # It was parsed with `preserve_empty_path`, which only the core's classes take.
            core = type(getattr(url, "_url", url))(text, preserve_empty_path=True)
            url = core if type(core) is self.cls else self.cls(core)
        return url, str(url) == state

    def leaves_out(self, value: object) -> bool:
        layout = Layout(self.cls) if getattr(value, "__dict__", None) else None
        return layout is not None and not all(map(layout.is_volatile, vars(value)))


class Reduced(Shape):
    """A class with its own `__reduce__`, or a base written in C. Only the class itself is ever called."""

    runs_user_code = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self._layout = Layout(cls)
        base = base_of(cls) or object
        own = [vars(each) for each in cls.__mro__ if each not in base.__mro__]
        users = [vars(each) for each in cls.__mro__ if each not in base.__mro__ and each not in BY_TYPE]
        self.has_own_reduce = (
            cls in copyreg.dispatch_table
            or any(map(_is_base_model, cls.__mro__))
            or any(name in namespace for namespace in users for name in REDUCERS)
        )
        self._overrides = type(cls).__call__ is not type.__call__ or not all(
            map(USED_BY_REDUCE.isdisjoint, own)
        )

    def leaves_out(self, value: object) -> bool:
        return not self.has_own_reduce and (
            isinstance(value, array.array) or getattr(value, "__dict__", None) is value
        )

    def may_change(self, value: object) -> bool:
        if self.has_own_reduce or self._overrides or self.whole is None or isinstance(value, BaseException):
            return True
        if self.whole.base is types.SimpleNamespace:
            # Its `__reduce__` gives the dict, and leaves a subclass's slots out.
            return not self._layout.fields_of(value).keys() <= vars(value).keys()
        return self.whole.has_attributes(value)

    def state_of(self, value: object) -> object:
        reducer: Any = copyreg.dispatch_table.get(self.cls)
        reduced = value.__reduce_ex__(4) if reducer is None else reducer(value)
        if isinstance(reduced, str):
            raise TypeError(f"its __reduce__ names a global, and loading looks up only classes; {NO_REDUCE}")
        padded: tuple[Any, ...] = (*reduced, None, None, None, None)
        function, arguments, state, items, pairs, setter = padded[:6]
        maker = getattr(function, "__name__", None)
        if function is self.cls and setter is None:
            if isinstance(value, set | frozenset) and len(arguments) == 1 and type(arguments[0]) is list:
                # As a list, the order of the elements would depend on the hash seed.
                arguments = [set(arguments[0])]
            parts = {"call": list(arguments)}
        elif maker == "__newobj__" and arguments[0] is self.cls:
            parts = {"new": list(arguments[1:])}
        elif maker == "__newobj_ex__" and arguments[0] is self.cls:
            parts = {"new": list(arguments[1]), "keywords": arguments[2]}
        else:
            raise TypeError(
                f"its __reduce__ would call {maker or function}, and loading calls only the class itself; "
                + NO_REDUCE
            )
        if type(state) is dict:
            state = self._layout.stored_part(value, state)
            if not self.has_own_reduce and not has_own_hook(
                self.cls, "__setstate__", base_of(self.cls) or object
            ):
                # A standard type's `__setstate__` keeps no dict.
                state = state.copy()
            # An exception gives its empty dict only once something has looked at it.
            if not state and isinstance(value, BaseException) and not self._layout.gets_state:
                state = None
        elif (
            type(state) is tuple
            and len(state) == 2
            and not self._layout.gets_state
            and not self.has_own_reduce
        ):
            state = tuple([part and self._layout.without_volatile(part) for part in state])
        rest = {
            "state": state,
            "items": list(items or ()) or None,
            "pairs": list(map(list, pairs or ())) or None,
        }
        return parts | {name: part for name, part in rest.items() if part is not None}

    def is_bare(self, state: object) -> bool:
        return not _has_arguments(state) and not hasattr(self.cls, "__pydantic_root_model__")

    def make(self, blank: None, state: dict[str, Any]) -> tuple[object, bool]:
        if not _has_arguments(state):
            # From ZODB: a model, or a bare state that was upgraded.
            if hasattr(self.cls, "__pydantic_root_model__") and "__dict__" not in state:
                state = pickled_model(self.cls, state, state.pop(UNSET, ()))
            state = {"new": [], "state": state} if state != {} else {"new": []}
        if "call" in state:
            value = self.cls(*state["call"])
        else:
            value = self.cls.__new__(self.cls, *state["new"], **state.get("keywords", {}))
        for item in state.get("items", ()):
            value.append(item)
        for key, item in state.get("pairs", ()):
            value[key] = item
        if "state" in state:
            if hasattr(value, "__setstate__"):
                value.__setstate__(state["state"])
            else:
                self._layout.fill(value, state["state"])
        return value, False


def _has_arguments(state: object) -> bool:
    return type(state) is dict and any(type(state.get(how)) is list for how in ("call", "new"))


def shape_of(cls: type) -> Shape | None:
    """`None` unless `cls` is registered, or of a kind that needs no declaration."""
    shape = _undeclared_shape(cls)
    if shape is None and naming_of(generic_origin(cls) or cls).registered:
        return _general_shape(cls)
    return shape


with_attributes: Callable[[type], Shape] = functools.cache(WithAttributes)


def would_take(value: Any) -> bool:
    """Whether registering its class would get past taking `value` apart."""
    cls: type = type(value)
    shape = _general_shape(cls)
    try:
        (shape.whole_state_of if shape.leaves_out(value) else shape.state_of)(value)
    except Exception:
        return False
    return True


@functools.lru_cache(maxsize=4096)
def _undeclared_shape(cls: Any) -> Shape | None:
    from_pydantic = {base.__name__ for base in cls.__mro__ if _is_pydantic(base)}
    if issubclass(cls, enum.Enum):
        return Member(cls)
    if issubclass(cls, tuple) and hasattr(cls, "_fields") and hasattr(cls, "_field_defaults"):
        return NamedFields(cls)
    if from_pydantic & PYDANTIC_URLS:
        return Url(cls)
    if "BaseModel" in from_pydantic and hasattr(cls, "model_fields"):
        hooked = has_own_hook(cls, "__getstate__") or has_own_hook(cls, "__setstate__")
        return Reduced(cls) if hooked else Model(cls)
    if (
        hasattr(cls, "__dataclass_fields__")
        or hasattr(cls, "__attrs_attrs__")
        or cls in UNDECLARED
        or (_is_pydantic(cls) and cls.__name__ in PYDANTIC_VALUES)
    ):
        return _general_shape(cls)
    return None


@functools.lru_cache(maxsize=4096)
def _general_shape(cls: Any) -> Shape:
    if (
        cls.__reduce_ex__ is not object.__reduce_ex__
        or cls.__reduce__ is not object.__reduce__
        or cls in copyreg.dispatch_table
        or hasattr(cls, "__getnewargs_ex__")
        or (hasattr(cls, "__getnewargs__") and cls is not collections.UserString)
    ):
        return Reduced(cls)
    try:
        # Python refuses this for a class whose instances hold state in C.
        object.__new__(cls)
    except TypeError:
        return Reduced(cls)
    return Fields(cls)


def _is_pydantic(cls: type) -> bool:
    return str(cls.__module__).partition(".")[0] in ("pydantic", "pydantic_core")


def _is_base_model(cls: type) -> bool:
    return cls.__name__ == "BaseModel" and _is_pydantic(cls)
