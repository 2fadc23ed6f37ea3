"""Where the instances of a class keep their fields, and how state gets out of them and back in.

attrs and pydantic are known by what they leave on a class, so that asyncdb need import neither.
"""

import copy
import dataclasses
import functools
import logging
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import MemberDescriptorType, SimpleNamespace
from typing import Any, Final

from asyncdb._objects.registry import naming_of

VOLATILE_PREFIX = "_v_"
PICKLED = "_v_pickled"
"""In a stored state, it marks the forms that `imported` describes."""
INTERNAL_PREFIX = "_asyncdb_"
ATTRS_HASH = "_attrs_cached_hash"
# Hooks that dataclasses and attrs add to slotted classes. They only list the fields, and without their names.
GENERATED_HOOKS = ("_dataclass_getstate", "_dataclass_setstate", "slots_getstate", "slots_setstate")

ABSENT: Final = object()

log = logging.getLogger("asyncdb")

_set_attribute = object.__setattr__

Default = Callable[[Any], object]
"""Makes a field's default, given the instance with its other fields set."""


def module_of(function: object) -> str | None:
    """Where a function was written. Its `__module__` does not tell, since `functools.wraps` copies that."""
    return getattr(function, "__globals__", {}).get("__name__")


def has_own_hook(cls: type, name: str, base: type = object) -> bool:
    """Whether a user wrote the `__getstate__` or `__setstate__` that `cls` has."""
    hook = getattr(cls, name, None)
    if hook is None or hook is getattr(base, name, None):
        return False
    if module_of(hook) in ("asyncdb._objects.persistent", "pydantic.main", "pydantic.root_model"):
        return False
    return not hasattr(hook, "__code__") or hook.__code__.co_name not in GENERATED_HOOKS


@functools.lru_cache(maxsize=1024)
def warn_of_deleted(cls: type, name: str) -> None:
    """A load cannot tell a field that was deleted from one that the class has gained since."""
    log.warning(
        "A %s is stored without its field %r, so a load will give it the default. To store that it has no "
        "value, assign None in place of deleting it.",
        *(cls.__qualname__, name),
    )


class Interceptor:
    """A descriptor that stands on a class for a while. Whoever studies the class must look past it."""

    def __init__(self, cls: type, name: str) -> None:
        self.cls, self.name = cls, name
        self.hidden = vars(cls).get(name, ABSENT)
        """What the class itself has under the name."""


def member_of(classes: Iterable[type], name: str, default: object = ABSENT) -> Any:
    """What the first of them has under the name, with no descriptor called."""
    for cls in classes:
        member = vars(cls).get(name, ABSENT)
        if (member := member.hidden if isinstance(member, Interceptor) else member) is not ABSENT:
            return member
    return default


class Layout:
    """For a class whose whole state is in `__dict__` and slots. Made once its decorators have run.

    The slots and hooks of `base` are left to the caller. Without `hooks`, the class's own are passed by.
    """

    def __init__(self, cls: type, base: type = object, *, hooks: bool = True) -> None:
        self.cls = cls
        self.naming = naming_of(cls)
        self.ghost_class: type | None = None
        self.gets_state = hooks and has_own_hook(cls, "__getstate__", base)
        self.sets_state = hooks and has_own_hook(cls, "__setstate__", base)
        # The field names last seen to pass between `__dict__` and a state as they are, which spares checking
        # each name of each instance. With them is a dict that has them interned, as unpickled names are not.
        self._checked: tuple[tuple[str, ...] | None, dict[str, object]] = None, {}
        self.plain_names: tuple[str, ...] | None = None
        """Those names alone. An instance's dict that has just these is its state, and the reverse."""
        self._has_dict = cls.__dictoffset__ != 0
        self._defaults = declared_defaults(cls)
        self._slots: dict[str, MemberDescriptorType] = {}
        self._covered: dict[str, MemberDescriptorType] = {}
        """The slots whose names a subclass has given a default, which moves those fields to `__dict__`."""
        # `Box[int](...)` leaves `__orig_class__` on the instance.
        self._cached = {"__orig_class__", ATTRS_HASH}
        for each in reversed(cls.__mro__):
            self._survey(each, with_slots=each not in base.__mro__)
        if base is not object:
            # Other libraries' too, such as Django's. Only a plain class has always stored what those cache.
            members = [member for each in cls.__mro__ for member in vars(each).items()]
            self._cached.update(name for name, it in members if type(it).__name__ == "cached_property")
        # What the constructor is given is data, even where a base would compute something of that name.
        self._cached -= {field.name for field in declared_fields(cls) if field.init}
        self.cached_properties = tuple(self._cached - {"__orig_class__", ATTRS_HASH})
        self._all_slots = self._slots
        self._slots = {name: slot for name, slot in self._slots.items() if not self.is_volatile(name)}
        self._caches_hash = ATTRS_HASH in getattr(getattr(cls.__hash__, "__code__", None), "co_names", ())
        # A `SimpleNamespace` has a dict that cannot be replaced.
        self._plain = self._has_dict and not (
            issubclass(cls, SimpleNamespace)
            or self._all_slots
            or self._covered
            or self.gets_state
            or self.sets_state
            or self._caches_hash
        )

    def _survey(self, base: type, *, with_slots: bool) -> None:
        namespace = vars(base)
        declared = {attribute.name for attribute in namespace.get("__attrs_attrs__", ())}
        for name in list(namespace):
            if (member := member_of([base], name)) is ABSENT:
                continue
            if name in self._slots and self._has_dict and not hasattr(type(member), "__set__"):
                self._covered[name] = self._slots.pop(name)
            if isinstance(member, functools.cached_property):
                self._cached.add(name)
            elif isinstance(member, MemberDescriptorType):
                if not with_slots or name == "__dict__" or name.startswith(INTERNAL_PREFIX):
                    continue
                self._slots[name] = member
                self._covered.pop(name, None)
                # attrs turns each cached property of a slotted class into a slot.
                if "__attrs_attrs__" in namespace and name not in declared:
                    self._cached.add(name)
                else:
                    self._cached.discard(name)
            else:
                self._cached.discard(name)

    def is_volatile(self, name: object) -> bool:
        """Whether an attribute is never stored."""
        return name in self._cached or (isinstance(name, str) and name.startswith(VOLATILE_PREFIX))

    def declared_names(self) -> list[str]:
        """The stored fields that the class itself tells of."""
        names = [field.name for field in declared_fields(self.cls)]
        return [name for name in (*names, *self._slots) if not self.is_volatile(name)]

    def fields_of(self, instance: object) -> dict[str, object]:
        """The stored fields, in a new dict."""
        fields = {}
        for name, slot in self._slots.items():
            try:
                fields[name] = slot.__get__(instance)
            except AttributeError:
                continue
        if self._has_dict:
            fields |= {k: v for k, v in vars(instance).items() if not (k in fields or self.is_volatile(k))}
        return fields

    def state_of(self, instance: Any) -> object:
        """What is stored for `instance`. It may be the live `__dict__`, so it is only to be read."""
        if self._plain:
            fields = instance.__dict__
            if tuple(fields) != self._checked[0]:
                fields = self.without_volatile(fields)
                self._note_checked(fields)
                self._check_fields(instance, fields)
            return fields
        if not self.gets_state:
            self._check_fields(instance, fields := self.fields_of(instance))
            # As with pickle, a `__setstate__` may make its state the `__dict__` that several instances share.
            is_own = self.sets_state and self._has_dict and fields.keys() == instance.__dict__.keys()
            return instance.__dict__ if is_own else fields
        state = instance.__getstate__()
        if type(state) is dict:
            return self.stored_part(instance, state)
        if self.sets_state:
            return state
        return self.without_volatile(_as_fields(state))

    def _check_fields(self, instance: object, fields: dict[str, object]) -> None:
        """That a load will put each where it is now, and add none."""
        if self._has_dict and (self._slots or self._covered):
            own = instance.__dict__
            twice = [name for name, slot in self._covered.items() if _is_set(slot, instance)]
            for name in self._slots.keys() & own.keys():
                is_set = _is_set(self._slots[name], instance)
                if own[name] is not fields[name] or not (is_set or self.sets_state):
                    twice.append(name)
            if twice:
                raise ValueError(
                    f"{min(twice)!r} names both a slot and a key of its __dict__, and a load would keep only "
                    "one. Assign it as an attribute, or rename one of the two"
                )
        for name in () if self.sets_state else self._defaults.keys() - fields.keys():
            # A default that stands on the class is what the instance shows already.
            if (name in self._slots or member_of(self.cls.__mro__, name) is ABSENT) and not self.is_volatile(
                name
            ):
                warn_of_deleted(self.cls, name)

    def fill(self, instance: Any, state: Any) -> bool:
        """Gives a blank instance its state. True if `state_of` is sure to give the same state back."""
        names, interned = self._checked
        if type(state) is dict and tuple(state) == names and not instance.__dict__:
            # Reading a field is three times as fast from such a dict as from the instance's first one.
            _set_attribute(instance, "__dict__", interned | state)
            return True
        if self._caches_hash:
            object.__setattr__(instance, ATTRS_HASH, None)
        if self.sets_state:
            self._call_setstate(instance, state)
        else:
            self.set_fields(instance, state)
        for name, default in self._defaults.items():
            if not self._has_field(instance, name):
                self.set_fields(instance, {name: default(instance)})
        if self.gets_state or self.sets_state or type(state) is not dict:
            return False
        self._note_checked(state)
        return list(self.fields_of(instance)) == list(state)

    def _call_setstate(self, instance: Any, state: Any) -> None:
        try:
            instance.__setstate__(state)
        except Exception:
            # The hook may expect only what pickle gives it: no call for no state, and the slots apart.
            is_fields = type(state) is dict and not self.gets_state
            if state is None or (is_fields and not state):
                return
            slots = {name: state[name] for name in state if name in self._slots} if is_fields else None
            if not slots:
                raise
            with suppress(Exception):
                instance.__setstate__(
                    ({name: state[name] for name in state if name not in slots} or None, slots)
                )
                return
            raise

    def set_fields(self, instance: object, state: object) -> None:
        """A field that the class no longer has room for is dropped."""
        if type(state) is list and dataclasses.is_dataclass(self.cls):
            # From ZODB: a frozen dataclass with slots pickles its fields without their names.
            state = by_position([field.name for field in dataclasses.fields(self.cls)], state)
        for name, value in _as_fields(state).items():
            if name in self._all_slots:
                self._all_slots[name].__set__(instance, value)
            elif self._has_dict:
                vars(instance)[sys.intern(name) if type(name) is str else name] = value

    def clear(self, instance: object) -> None:
        """Removes the fields and the cached properties. `_v_*` attributes stay."""
        for name, slot in self._all_slots.items():
            if not name.startswith(VOLATILE_PREFIX):
                with suppress(AttributeError):
                    slot.__delete__(instance)
        namespace = vars(instance)
        for name in list(namespace):
            if not str(name).startswith(VOLATILE_PREFIX):
                del namespace[name]

    def take_cached(self, instance: object) -> dict[str, object]:
        """Removes the results of the cached properties, and gives them in a form for `set_fields`."""
        taken = {}
        for name in self.cached_properties:
            if not self._has_field(instance, name):
                continue
            if slot := self._all_slots.get(name):
                taken[name] = slot.__get__(instance)
                slot.__delete__(instance)
            else:
                taken[name] = vars(instance).pop(name)
        return taken

    def _has_field(self, instance: object, name: str) -> bool:
        if name not in self._all_slots:
            return name in getattr(instance, "__dict__", ())
        return _is_set(self._all_slots[name], instance)

    def without_volatile(self, fields: dict[str, object]) -> dict[str, object]:
        return {name: value for name, value in fields.items() if not self.is_volatile(name)}

    def stored_part(self, instance: object, state: dict[str, object]) -> dict[str, object]:
        """Of what a hook gave. To a `__setstate__`, a key that is no attribute is data, by any name.

        If that is all of it, it is the very dict, which other values may hold too.
        """
        if not self.sets_state:
            return self.without_volatile(state)
        kept = {k: v for k, v in state.items() if not (self.is_volatile(k) and self._has_field(instance, k))}
        if PICKLED in kept:
            raise ValueError(f"the key {PICKLED!r} is reserved")
        return state if len(kept) == len(state) else kept

    def _note_checked(self, fields: dict[str, object]) -> None:
        if (
            self._plain
            and self._defaults.keys() <= fields.keys()
            and all(type(name) is str and not self.is_volatile(name) for name in fields)
        ):
            interned: dict[str, object] = dict.fromkeys(map(sys.intern, fields))
            self.plain_names = names = tuple(interned)
            self._checked = names, interned


def declared_fields(cls: type) -> tuple[Any, ...]:
    """Those of dataclasses and of attrs. Both kinds have `name` and `init`."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return (*fields, *getattr(cls, "__attrs_attrs__", ()))


def _is_set(slot: MemberDescriptorType, instance: object) -> bool:
    try:
        slot.__get__(instance)
    except AttributeError:
        return False
    return True


def by_position(names: Sequence[str], values: Sequence[object]) -> dict[str, object]:
    if len(values) > len(names):
        raise TypeError(f"{len(values)} fields were stored without names, and it has only {len(names)}")
    return dict(zip(names, values, strict=False))


def _as_fields(state: object) -> dict[str, object]:
    """Reads the forms of state that pickle accepts for a class with no `__setstate__`."""
    if state is None:
        return {}
    if isinstance(state, dict):
        return state
    if isinstance(state, tuple) and len(state) == 2:
        return _as_fields(state[0]) | _as_fields(state[1])
    raise TypeError(f"its state is a {type(state).__name__} and no dict, so it needs a __setstate__")


def declared_defaults(cls: type) -> dict[str, Default]:
    defaults: dict[str, Default] = {}
    if dataclasses.is_dataclass(cls):
        for field in dataclasses.fields(cls):
            if _is_a(field.default, "pydantic", "FieldInfo"):
                defaults |= pydantic_defaults({field.name: field.default})
            elif field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING:
                defaults[field.name] = functools.partial(_dataclass_default, field)
    for attribute in getattr(cls, "__attrs_attrs__", ()):
        if not _is_a(attribute.default, "attr", "_Nothing"):
            defaults[attribute.name] = functools.partial(_attrs_default, attribute)
    return defaults


def pydantic_defaults(fields: Mapping[str, Any]) -> dict[str, Default]:
    """`fields` describe a model's fields or its private attributes."""
    return {
        name: functools.partial(_pydantic_default, field)
        for name, field in fields.items()
        if field.default_factory is not None
        or not _is_a(field.default, "pydantic_core", "PydanticUndefinedType")
    }


def _is_a(value: object, package: str, class_name: str) -> bool:
    return type(value).__name__ == class_name and type(value).__module__.partition(".")[0] == package


def _dataclass_default(field: "dataclasses.Field[object]", _: object) -> object:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _attrs_default(attribute: Any, instance: object) -> object:
    value = attribute.default
    if _is_a(value, "attr", "Factory"):
        value = value.factory(instance) if value.takes_self else value.factory()
    converter = attribute.converter
    if converter is None:
        return value
    if not hasattr(converter, "takes_field"):
        return converter(value)
    return converter.converter(
        value, *[instance] * converter.takes_self, *[attribute] * converter.takes_field
    )


def _pydantic_default(field: Any, instance: object) -> object:
    if field.default_factory is None:
        return copy.deepcopy(field.default)
    if getattr(field, "default_factory_takes_validated_data", False):
        return field.default_factory(dict(vars(instance)))
    return field.default_factory()
