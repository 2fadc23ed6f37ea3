"""The defaults that dataclasses, attrs classes and pydantic models declare for their fields.

attrs and pydantic are known by what they leave on a class, so that asyncdb need import neither.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

Default = Callable[[Any], object]
"""Makes a field's default, given the instance with its other fields set."""


def declared_defaults(cls: type) -> dict[str, Default]:
    defaults: dict[str, Default] = {}
    if dataclasses.is_dataclass(cls):
        for field in dataclasses.fields(cls):
            if _is_a(field.default, "pydantic", "FieldInfo"):
                defaults |= pydantic_defaults({field.name: field.default})
            elif field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING:
                defaults[field.name] = partial(_dataclass_default, field)
    for attribute in getattr(cls, "__attrs_attrs__", ()):
        if not _is_a(attribute.default, "attr", "_Nothing"):
            defaults[attribute.name] = partial(_attrs_default, attribute)
    return defaults


def pydantic_defaults(fields: Mapping[str, Any]) -> dict[str, Default]:
    """`fields` describe a model's fields or its private attributes."""
    return {
        name: partial(_pydantic_default, field)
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
