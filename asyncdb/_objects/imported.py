"""What an import from ZODB leaves in a database: its list class, and states that follow a pickle's steps.

A pickle does not tell what kind of class it names, so the importer cannot write the state that the class's
shape would. It writes the steps that `pickle` would take, and says under `PICKLED` which form they have.
`docs/formats/record.md` lists the forms.

No other state has that key. Most plain instances, named tuples and pydantic models go without it, in forms
that the first release reads too.

A commit also writes "parts", after the prefix `WHOLE`, for an instance that its `__reduce__` leads back to.
"""

from collections import UserList
from collections.abc import Callable, Collection, Sequence
from typing import Any

from asyncdb._objects.layout import PICKLED, Layout
from asyncdb._objects.persistent import Persistent
from asyncdb._objects.registry import register

LIST = "asyncdb.List"
UNSET = "__unset__"
"""The key, in a model's state, of the fields that pydantic counts as not set explicitly."""
MODEL_PARTS = ("__dict__", "__pydantic_extra__", "__pydantic_private__")
ARGUMENTS = ("call", "new", "keywords")
BASES: dict[str, Any] = {cls.__name__: cls for cls in (bytes, complex, dict, float, int, list, str, tuple)}


@register(name=LIST)
class List(Persistent, UserList[object]):
    """A list that is a record of its own, so all that refer to it share it. Its items are in `data`."""


def steps_of(nodes: dict[str, Any]) -> dict[str, Any]:
    """The "parts" that a state of any form but "attribute" stands for."""
    if nodes[PICKLED] == "parts":
        return nodes
    fields = {name: node for name, node in nodes.items() if name != PICKLED}
    return {"new": [], "state": fields} if fields else {"new": []}


def begun(cls: Any, nodes: dict[str, Any], build: Callable[[object], Any]) -> Any:
    """The instance as its arguments make it. From then on, its other parts may refer to it."""
    # Lists are built anew for each try, since a cycle through them would find them half filled.
    match nodes:
        case {"call": [list(elements)]} if issubclass(cls, set | frozenset):
            return cls(list(map(build, elements)))
        case {"call": arguments}:
            return cls(*map(build, arguments))
    arguments = list(map(build, nodes["new"]))
    base = BASES.get(nodes.get("base", ""))
    keywords = {name: build(node) for name, node in nodes.get("keywords", {}).items()}
    try:
        return (base or cls).__new__(cls, *arguments, **keywords)
    except TypeError:
        if arguments or keywords:
            raise
        # Protocol 1 passes the class's own `__new__` by.
        return object.__new__(cls)


def finish(value: Any, nodes: dict[str, Any], build: Callable[[object], Any]) -> None:
    """Takes the other steps, in pickle's order."""
    # With a base, pickle fills the instance without the class's own methods.
    owner = BASES.get(nodes.get("base", ""), type(value))
    for item in nodes.get("items", ()):
        # ZODB's unpickler fills any list so.
        (list if isinstance(value, list) else owner).append(value, build(item))
    for key, item in nodes.get("pairs", ()):
        owner.__setitem__(value, build(key), build(item))
    if "state" in nodes:
        _set_state(value, build(nodes["state"]))
    elif not hasattr(value, "__setstate__"):
        _set_state(value, {})


def _set_state(value: Any, state: object) -> None:
    if hasattr(value, "__setstate__"):
        value.__setstate__(state)
    else:
        Layout(type(value)).fill(value, state)


def is_positional(fields: Sequence[str], state: dict[str, Any]) -> bool:
    """Whether the state of a named tuple is its arguments. It may also have a field named `new`."""
    if list(state) != ["new"]:
        return False
    return "new" not in fields or (type(state["new"]) is list and len(state["new"]) == len(fields) > 1)


def joined_model(state: Any) -> Any:
    """A pydantic model pickles its fields in three dicts, and is stored with one. Any other state stays."""
    match state:
        case {"__dict__": dict(own), "__pydantic_fields_set__": set(given), **rest} if rest.keys() <= {
            *MODEL_PARTS
        }:
            parts = [part for part in map(state.get, MODEL_PARTS) if type(part) is dict]
            fields = {name: field for part in parts for name, field in part.items()}
            unset = [name for name in own if name not in given]
            return fields | {UNSET: unset} if unset else fields
    return state


def pickled_model(cls: Any, fields: dict[str, object], unset: Collection[str]) -> dict[str, object]:
    """The importer joined a pydantic model's three dicts. Its own `__setstate__` wants them apart."""
    private = {name: fields[name] for name in fields if name in cls.__private_attributes__}
    public = {name: fields[name] for name in fields if name not in private}
    extra = None
    if cls.model_config.get("extra") == "allow":
        extra = {name: public[name] for name in public if name not in cls.model_fields}
    return {
        "__dict__": {name: public[name] for name in public if name not in (extra or ())},
        "__pydantic_extra__": extra,
        "__pydantic_fields_set__": public.keys() - set(unset),
        "__pydantic_private__": private if cls.__private_attributes__ else None,
    }
