"""What a backup copies: the source's commits and blocks, under their own tids.

A backup adds no commit of its own, since the next increment must be able to go on from the last tid. What
must differ from the source's history is in the ledger, and so each ledger record is replaced on the way.

A pack leaves the commits after its floor whole, and records that floor before it removes anything. So what
was read after a tid can be trusted if the floor has not passed that tid afterwards, and it needs no lock.
What lies below the floor is read under the maintenance lock.

These commits are plain. An encrypted copy seals them last, since a seal binds a record to its commit.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from hashlib import sha256

from asyncdb._admin.copying import with_ledger
from asyncdb._admin.job import ledger_at
from asyncdb._blobs.block_store import MissingBlock
from asyncdb._encryption.encrypted import EncryptedBackend
from asyncdb._encryption.keyring import Keyring, check_key, keyring_of
from asyncdb._errors import FormatError, PackedError
from asyncdb._model import LEDGER_OID, Identity, Logged
from asyncdb._store.backend import Backend
from asyncdb._txn.core import Core
from asyncdb._txn.extension import HIDDEN
from asyncdb._txn.ledger import Ledger
from asyncdb._txn.moments import text_of, tid_meant

PackState = tuple[int, int, bool]


class Overtaken(PackedError):
    """A pack may have changed what was being read. Nothing of that was stored."""


def pack_state(ledger: Ledger) -> PackState:
    """Every pack changes it."""
    return ledger.floor, ledger.packed_at, ledger.packing


def pin_for(position: int, floor: int) -> int:
    """The pin of a copy that has got that far. Below the floor, any pack might change what it has copied."""
    return position if position >= floor else 0


class Extract:
    """The source's history up to a moment, as one look at its ledger shows it. Every method blocks."""

    def __init__(self, source: Backend, moment: int | None) -> None:
        self.source = source
        self.has_moment = moment is not None
        newest = source.last_tid
        self.ledger = ledger_at(source, newest)
        self.moment = newest if moment is None else min(tid_meant(source, moment), newest)
        self.end = max(source.tid_at(self.moment), self.ledger.floor)

    def check_readable(self, what: str) -> None:
        self.ledger.check_readable(self.moment, f"{what} at {text_of(self.moment)}")

    def ledger_of_copy(self, earlier: Ledger | None) -> Ledger:
        """`earlier` is that of a finished copy, which keeps the history that the source has dropped since.

        The oids are the newest, whatever the moment is, so that a restored database gives none out again.
        """
        kept = earlier or self.ledger
        return self.ledger._replace(horizon=kept.horizon, floor=kept.floor, packed_at=0, packing=False)

    def commits(self, after: int, *, is_increment: bool) -> Iterator[Logged]:
        """The last one always has the tid `end`, even if a pack has removed that commit."""
        source, floor = self.source, self.ledger.floor
        if is_increment and after < floor:
            # What a pack has left of these hidden commits is sound only as a whole, so they go as one.
            records = {oid: data for each in source.transactions(after, floor) for oid, data in each.records}
            yield hidden_commit(floor, records)
            after = floor
        for commit in source.transactions(after, self.end):
            yield commit
            after = commit.tid
        if after < self.end:
            yield hidden_commit(self.end, {})

    def blocks(self, names: Sequence[bytes]) -> list[tuple[bytes, bytes]]:
        found = []
        for name, body in zip(names, self.source.blocks.get(names), strict=True):
            if body is None:
                raise MissingBlock(
                    f"Block {name.hex()} of {self.source.location} is missing, so the backup was given up. "
                    "`asyncdb verify` tells which blob needs it."
                )
            found.append((name, body))
        return found

    def confirm(self, after: int) -> None:
        """Raises unless what was read after that tid can be trusted. A lost connection takes the pin too."""
        source = self.source
        source.refresh()
        now = ledger_at(source, source.last_tid)
        if now.floor > after and pack_state(now) != pack_state(self.ledger):
            raise Overtaken(
                f"A pack of {source.location} began while this backup was cut off from the server, so the "
                "backup was given up. What it had stored is sound. Back up again."
            )

    def continues(self, last: int, visible: int, mark: str, keyring: Keyring | None = None) -> bool:
        """Whether the source's history goes on from a copy's, which must not end before the horizon.

        The copy's last commit has the tid `last` and the fingerprint `mark`. `visible` is its last one that
        is not hidden.
        """
        ledger = self.ledger
        if last in (0, ledger.floor):
            return True
        if last < ledger.floor:
            return visible == ledger.horizon
        return last <= self.source.last_tid and fingerprint_at(self.source, last, keyring) == mark


def hidden_commit(tid: int, records: dict[int, bytes]) -> Logged:
    return Logged(tid, "", "", bytes([HIDDEN]), list(records.items()))


def with_ledgers(commits: Iterable[Logged], ledger: Ledger, end: int | None) -> Iterator[Logged]:
    """Replaces each record of the ledger, and gives one to the commit `end`."""
    for commit in commits:
        is_last = commit.tid == end and ledger != Ledger()
        needs_it = is_last or any(oid == LEDGER_OID for oid, _ in commit.records)
        yield with_ledger(commit, ledger) if needs_it else commit


def fingerprint(commit: Logged, keyring: Keyring | None = None) -> str:
    """It is the same in the source and in any copy, so it leaves the ledger out.

    One that is stored needs the copy's `keyring`, or it would confirm a guess at what the commit holds.
    """
    digest = sha256(b"%d " % commit.tid)
    parts = [commit.user.encode(), commit.description.encode(), commit.extension]
    for oid, data in sorted(commit.records):
        if oid != LEDGER_OID:
            parts += b"%d" % oid, data
    for part in parts:
        digest.update(b"%d " % len(part))
        digest.update(part)
    return keyring.mac(b"asyncdb commit", digest.digest()).hex() if keyring else digest.hexdigest()


def fingerprint_at(backend: Backend, tid: int, keyring: Keyring | None = None) -> str:
    """It is empty if there is no such commit."""
    return "".join(fingerprint(each, keyring) for each in backend.transactions(tid - 1, tid)) if tid else ""


def refusal(target: str, reason: str) -> FormatError:
    return FormatError(f"{target} {reason}. Nothing was copied. Back up to a new or empty location.")


def diverged(target: str, source: Backend) -> FormatError:
    return refusal(
        target, f"has commits that {source.location} lacks: it was written to or packed, or is newer"
    )


class CopyKeys:
    """Which keys a backup has: none, its source's, or its own, which `key` wraps. Its methods block."""

    def __init__(self, core: Core, key: bytes | None) -> None:
        if key is not None:
            check_key(key)
        self._core, self._key = core, key
        self._own: Keyring | None = None

    def current(self) -> Keyring | None:
        """The source's are read anew, since any process may have changed the key that wraps them."""
        source = self._core.backend
        if self._key is not None:
            self._own = self._own or Keyring.new(self._key, self._core.blob_key)
            return self._own
        if not isinstance(source, EncryptedBackend):
            return None
        return replace(source.keyring, wrapped=source.stored_key() or source.keyring.wrapped)

    def adopt(self, present: Identity, location: str) -> Keyring | None:
        """Goes on with the keys of the backup that is there, or raises `WrongKeyError`."""
        keyring = keyring_of(present, self.current(), location)
        if keyring is not None and self._key is not None:
            self._own = keyring
        return keyring
