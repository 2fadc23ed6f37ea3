"""`Counter`: a number that many transactions add to without a conflict."""

import logging
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple, cast

from asyncdb import _record as record
from asyncdb._containers.edits import Draft, Edit
from asyncdb._containers.host import Host, StoredContainer, needs_await
from asyncdb._errors import PackedError
from asyncdb._objects.persistent import register_container

COUNTER = "asyncdb.Counter"
ADVICE = "Read it with `await counter.value()`, and change it with `counter.add(n)`."

log = logging.getLogger("asyncdb")


def encode_counter(value: int) -> bytes:
    return record.encode(COUNTER, 1, (), (), value.to_bytes(value.bit_length() // 8 + 1, signed=True))


def decode_counter(data: bytes) -> int:
    return int.from_bytes(record.decode(data).state, signed=True)


class _Addition(NamedTuple):
    oid: int
    amount: int
    is_new: bool

    def apply(self, draft: Draft) -> None:
        newest = encode_counter(0) if self.is_new else draft.record(self.oid)
        if newest is None:
            raise PackedError(f"Counter {self.oid} was unreachable, and a pack has removed it.")
        draft.put_record(self.oid, encode_counter(decode_counter(newest) + self.amount))


class _Added:
    """What one transaction adds."""

    def __init__(self, amount: int, is_new: bool) -> None:
        self.amount = amount
        self.is_new = is_new

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        return _Addition(oid, self.amount, self.is_new) if self.amount or self.is_new else None

    async def settle(self, host: Host) -> None:
        pass

    def add(self, amount: int) -> None:
        self.amount += amount


class Counter(StoredContainer):
    """An integer that many transactions add to. `add` never conflicts; `value` is a read like any other."""

    __slots__ = ("_asyncdb_added",)

    def __init__(self, value: int = 0) -> None:
        self._asyncdb_added = _Added(_whole(value), is_new=True)

    def _start_stored(self) -> None:
        self._asyncdb_added = _Added(0, is_new=False)

    def _in_place_of_attribute(self, name: str) -> str:
        return "Change it with `counter.add(n)`."

    def _participant(self) -> _Added:
        return self._asyncdb_added

    def _new_contents(self) -> object:
        return self._asyncdb_added.amount

    if not TYPE_CHECKING:

        def _refuse(self, _):
            raise TypeError(f"A Counter is no number. {ADVICE}")

        __add__ = __radd__ = __sub__ = __rsub__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse

        def __eq__(self, other):
            # It does not raise, since a search through values of any type may rightly compare the two.
            if type(other) is int:
                warn_of_comparison()
            return NotImplemented

        __hash__ = object.__hash__

    def add(self, n: int = 1) -> None:
        """Adds `n`, which may be negative, to whatever the value is at commit."""
        host, oid = cast("Host | None", self._asyncdb_txn), self._asyncdb_oid
        added, amount = self._asyncdb_added, _whole(n)
        if host is not None and oid is not None:
            host.check_writable()
            host.enlist(oid, added)
            if host.undo_log is not None:
                host.undo_log.append(partial(added.add, -amount))
        added.add(amount)

    @needs_await
    async def value(self) -> int:
        """The value, with this transaction's additions."""
        txn, oid = self._asyncdb_txn, self._asyncdb_oid
        if txn is not None:
            txn.check_open()
        if txn is None or oid is None or self._asyncdb_added.is_new:
            return self._asyncdb_added.amount
        host = cast(Host, txn)
        host.read_whole(oid)
        return decode_counter(await host.record(oid)) + self._asyncdb_added.amount


@cache
def warn_of_comparison() -> None:
    log.warning("A Counter was compared with an int, and never equals one. %s", ADVICE)


@cache
def warn_of_use_as_key() -> None:
    log.warning(
        "A query or an index met a Counter, and goes by its identity and not by its value. To filter, sort "
        "or index by a count, keep it in an int field."
    )


def _whole(number: int) -> int:
    if not isinstance(number, int):
        raise TypeError(f"A Counter holds an int, not a {type(number).__name__}. Count in a smaller unit.")
    return int(number)


register_container(Counter, COUNTER)
