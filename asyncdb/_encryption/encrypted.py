"""The `Backend` of an encrypted database. The layers above see plain records, and the one below sealed ones.

Blocks pass through, since they are encrypted already. A plain database has no such layer at all.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import cast

from asyncdb._encryption.keyring import Keyring
from asyncdb._encryption.sealing import Forged, Sealer
from asyncdb._errors import StorageError, WrongKeyError
from asyncdb._model import Identity, Logged, Observer, Progress, Revision, Summary, WouldBlock
from asyncdb._store.backend import Backend


def encrypted(stored: Backend, keyring: Keyring | None) -> Backend:
    return stored if keyring is None else EncryptedBackend(stored, keyring)


class EncryptedBackend:
    attributes = None
    """The metadata tree has no encrypted form, so attributes are read from the log, as on PostgreSQL."""

    def __init__(self, stored: Backend, keyring: Keyring) -> None:
        self.keyring = keyring
        self.location, self.blocks = stored.location, stored.blocks
        self.telemetry_attributes = getattr(stored, "telemetry_attributes", {})
        self._stored = stored
        self._changing_key = threading.Lock()
        self._sealer = Sealer(keyring, stored.location)
        self._appending: dict[bytes, Logged] = {}
        """By sealed extension, so that the observer hears of our own commits without unsealing them."""
        # These never touch what users store.
        self.is_current, self.refresh, self.wait = stored.is_current, stored.refresh, stored.wait
        self.tid_at, self.pin, self.safe_horizon = stored.tid_at, stored.pin, stored.safe_horizon
        self.lock, self.unlock, self.raise_format = stored.lock, stored.unlock, stored.raise_format
        self.free_reserve, self.restore_reserve = stored.free_reserve, stored.restore_reserve
        self.lock_job = stored.lock_job
        self.lock_maintenance, self.reindex = stored.lock_maintenance, stored.reindex
        self.stored_key, self.replace_key = stored.stored_key, stored.replace_key
        self.usage, self.mark_complete, self.close = stored.usage, stored.mark_complete, stored.close

    @property
    def identity(self) -> Identity:
        return self._stored.identity

    @property
    def failure(self) -> StorageError | None:
        return self._stored.failure

    last_tid = cast(int, property(attrgetter("_stored.last_tid")))

    @property
    def format(self) -> int:
        return self._stored.format

    def follow(self, observer: Observer) -> None:
        self._stored.follow(_Unsealing(observer, self._summary))

    # Reading

    def load(self, oids: Sequence[int], at: int) -> list[Revision | None]:
        unseal, revisions = self._sealer.record, self._stored.load(oids, at)
        for number, (oid, revision) in enumerate(zip(oids, revisions, strict=True)):
            if revision is not None:
                data = unseal(oid, revision.tid, revision.data)
                revisions[number] = Revision(revision.tid, data) if data else None
            elif written := self._stored.history(oid, at, 1):
                # Even a deletion is sealed, so this record was emptied.
                raise self._sealer.forged(f"the record of object {oid} in commit {written[0].tid}")
        return revisions

    def load_nowait(self, oid: int, at: int) -> Revision | None:
        revision = self._stored.load_nowait(oid, at)
        if revision is None:
            raise WouldBlock
        tid, sealed = revision
        data = self._sealer.record(oid, tid, sealed)
        return Revision(tid, data) if data else None

    def history(self, oid: int, up_to: int, limit: int) -> list[Summary]:
        return list(map(self._sealer.summary, self._stored.history(oid, up_to, limit)))

    def summaries(self, after: int, up_to: int, limit: int) -> list[Summary]:
        return list(map(self._sealer.summary, self._stored.summaries(after, up_to, limit)))

    def transactions(self, after: int, up_to: int) -> Iterator[Logged]:
        return map(self._sealer.unseal, self._stored.transactions(after, up_to))

    def _summary(self, sealed: Summary) -> Summary:
        if (own := self._appending.get(sealed.extension)) is None:
            return self._sealer.summary(sealed)
        return Summary(own.tid, own.user, own.description, own.extension, sealed.oids, own.packed)

    # Writing

    def append(self, transactions: Sequence[Logged], *, keep_lock: bool = False) -> None:
        sealed = list(map(self._sealer.seal, transactions))
        self._appending = {
            each.extension: plain for each, plain in zip(sealed, transactions, strict=True) if each.extension
        }
        try:
            self._stored.append(sealed, keep_lock=keep_lock)
        finally:
            self._appending = {}

    # Maintenance

    def pack(self, horizon: int, progress: Progress) -> None:
        """Storage believes the references in the clear, so an altered list would cost the objects on it."""
        for done, _ in enumerate(self.transactions(0, self.last_tid)):
            progress("Authenticating commits", done, 0)
        self._stored.pack(horizon, progress)

    def check(self, progress: Progress, read: Callable[[Logged], None] | None = None) -> list[str]:
        forged: list[str] = []

        def unseal(commit: Logged) -> None:
            try:
                plain = self._sealer.unseal(commit)
            except Forged as error:
                forged.append(str(error))
            else:
                if read is not None and not forged:
                    read(plain)

        return self._stored.check(progress, unseal) + forged

    def change_key(self, user_key: bytes) -> None:
        with self._changing_key:
            self._change_key(user_key)

    def _change_key(self, user_key: bytes) -> None:
        changed = self.keyring.wrapped_by(user_key)
        try:
            is_replaced = self._stored.replace_key(self.keyring.wrapped, changed.wrapped)
        except StorageError as error:
            raise type(error)(
                f"{error} Either key may now be the one that opens it. Keep both, and try again."
            ) from None
        if not is_replaced:
            raise WrongKeyError(
                f"The key of {self.location} was changed since this process opened it. Nothing was changed. "
                "Open it with the newest key to change that."
            )
        self.keyring = changed


class _Unsealing:
    """An `Observer` in front of another."""

    def __init__(self, observer: Observer, unseal: Callable[[Summary], Summary]) -> None:
        self._observer = observer
        self._unseal = unseal
        self.skipped_to = observer.skipped_to

    def committed(self, transactions: Sequence[Summary]) -> None:
        try:
            plain = list(map(self._unseal, transactions))
        except Forged:
            # Storage has moved on, so nothing cached may stay. Whoever needs the commit meets the error.
            self._observer.skipped_to(transactions[-1].tid)
        else:
            self._observer.committed(plain)
