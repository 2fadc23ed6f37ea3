"""Values whose pickles name a function and no class: arrays, numpy's values and dateutil's zones.

A load calls no such function, so as an `Unknown` they could never be used. They are made here from the inert
data, by the makers that a load uses, and with numpy or dateutil imported by its own name.
"""

import array
import struct
from collections.abc import Callable
from typing import Any

from asyncdb._objects import standard
from asyncdb._tools.zodb.pickles import Call, name_of

# By the numbers that `array` gives its machine formats.
ITEM_FORMATS = ["B", "b", *(order + code for code in "HhIiQqfd" for order in "<>")]
TEXT_FORMATS = {18: "utf-16-le", 19: "utf-16-be", 20: "utf-32-le", 21: "utf-32-be"}


def _check_class(cls: type, expected: str) -> None:
    if name_of(cls) != expected:
        raise TypeError(f"it makes a {name_of(cls)}, and only a plain {expected} comes over")


def _bytes(data: bytes | str) -> memoryview:
    """Those of Python 2 are read as text if they are ASCII."""
    return memoryview(data.encode("ascii") if isinstance(data, str) else data)


def _array(call: Call) -> object:
    cls, typecode, machine_format, data = call.arguments
    _check_class(cls, "array.array")
    if machine_format in TEXT_FORMATS:
        return array.array(typecode, data.decode(TEXT_FORMATS[machine_format], "surrogatepass"))
    return array.array(typecode, [item for (item,) in struct.iter_unpack(ITEM_FORMATS[machine_format], data)])


def _description(call: Call) -> object:
    """Of a dtype, as `numpy.dtype` takes it."""
    code = call.arguments[0]
    _, order, subarray, names, fields, size, _, flags, *rest = call.state
    metadata, (unit, count, *_) = rest[0] if code in ("M8", "m8") else (rest and rest[0], (b"generic", 1))
    if metadata or code.startswith("O"):
        raise TypeError("its dtype holds objects or metadata")
    if subarray is not None:
        return _description(subarray[0]), subarray[1]
    if names is None:
        return order + code + ("" if unit == b"generic" else f"[{count}{unit.decode()}]")
    parts = [fields[name] for name in names]
    return {
        "names": list(names),
        "formats": [_description(part[0]) for part in parts],
        "offsets": [part[1] for part in parts],
        "titles": [part[2] if len(part) > 2 else None for part in parts],
        "itemsize": size,
        "aligned": bool(flags & 0x80),
    }


def _ndarray(call: Call) -> object:
    _check_class(call.arguments[0], "numpy.ndarray")
    _, shape, dtype, is_fortran, data = call.state
    description = _description(dtype)
    return standard.NDARRAY.join(description, list(shape), "F" if is_fortran else "C", True, _bytes(data))


def _scalar(call: Call) -> object:
    dtype, data = call.arguments
    return standard.NUMPY_SCALAR.join(_description(dtype), _bytes(data))


def _dateutil_zone(key: str | None, filename: str) -> object:
    return standard.dateutil_zone(key or filename.rpartition("zoneinfo/")[2])


MAKERS: dict[str, Callable[[Any], object]] = {
    "array._array_reconstructor": _array,
    "numpy.dtype": lambda call: standard.DTYPE.join(_description(call)),
    **{f"numpy.{core}.multiarray._reconstruct": _ndarray for core in ("core", "_core")},
    **{f"numpy.{core}.multiarray.scalar": _scalar for core in ("core", "_core")},
    "dateutil.tz.tz.tzfile": lambda call: _dateutil_zone(None, call.arguments[1]),
    "dateutil.tz._tzfile._unpickle": lambda call: _dateutil_zone(*call.arguments[1:3]),
}
