"""asyncdb and its peers behind one small interface. Each syncs every commit.

An object is about 250 bytes, and is looked up by an integer key. A blocking peer commits on a thread, as it
must in an async application. `change` adds one to a balance, and returns the new one.
"""

import asyncio
import os
import pickle
from dataclasses import dataclass
from pathlib import Path

import aiosqlite
import lmdb
import persistent
import transaction
import ZODB
from BTrees.IOBTree import IOBTree
from sqlalchemy import event
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import asyncdb

SQLITE_PRAGMAS = ["busy_timeout=60000", "journal_mode=WAL", "synchronous=FULL", "cache_size=-65536"]


def fields_of(key):
    return {
        "name": f"Customer {key}",
        "email": f"customer{key}@example.org",
        "note": f"{key:0>120}",
        "balance": 0,
    }


@dataclass
class Account(asyncdb.Persistent):
    name: str
    email: str
    note: str
    balance: int


class Asyncdb:
    name = "asyncdb"

    async def open(self, folder):
        self.db = await asyncdb.open(folder)

    async def insert(self, keys):
        async with self.db.transaction() as tx:
            accounts = await tx.root.setdefault("accounts", asyncdb.Map())
            for key in keys:
                accounts[key] = Account(**fields_of(key))

    async def change(self, key):
        async with self.db.transaction() as tx:
            account = await (await tx.root["accounts"])[key]
            account.balance = balance = account.balance + 1
        return balance

    async def read(self, key):
        async with self.db.snapshot() as tx:
            return (await (await tx.root["accounts"])[key]).name

    async def close(self):
        await self.db.aclose()


class ZodbAccount(persistent.Persistent):
    def __init__(self, **fields):
        self.__dict__.update(fields)


class Zodb:
    name = "ZODB"

    async def open(self, folder):
        self.db = ZODB.DB(str(Path(folder, "Data.fs")), pool_size=64, cache_size=100_000)

    def _insert(self, keys):
        with self.db.transaction() as connection:
            accounts = connection.root().setdefault("accounts", IOBTree())
            for key in keys:
                accounts[key] = ZodbAccount(**fields_of(key))

    def _change(self, key):
        with self.db.transaction() as connection:
            account = connection.root()["accounts"][key]
            account.balance = balance = account.balance + 1
        return balance

    async def insert(self, keys):
        await asyncio.to_thread(self._insert, keys)

    async def change(self, key):
        return await asyncio.to_thread(self._change, key)

    async def read(self, key):
        """On the loop, which it may block."""
        with self.db.transaction() as connection:
            return connection.root()["accounts"][key].name

    async def close(self):
        self.db.close()


class ZodbConnection(Zodb):
    """It reads through a pooled connection that it opens and closes, and never ends a transaction."""

    name = "ZODB bare"
    manager = transaction.TransactionManager()

    async def read(self, key):
        connection = self.db.open(self.manager)
        try:
            return connection.root()["accounts"][key].name
        finally:
            connection.close()


class Aiosqlite:
    name = "aiosqlite"

    async def open(self, folder):
        self.connection = await aiosqlite.connect(Path(folder, "db.sqlite"), isolation_level=None)
        # SQLite has one writer at a time, and queueing here beats its busy handler's sleeps.
        self.writing = asyncio.Lock()
        for pragma in SQLITE_PRAGMAS:
            await self.connection.execute_fetchall(f"PRAGMA {pragma}")
        await self.connection.execute(
            "CREATE TABLE IF NOT EXISTS accounts (id INTEGER PRIMARY KEY, data BLOB)"
        )

    async def insert(self, keys):
        rows = [(key, pickle.dumps(fields_of(key))) for key in keys]
        await self.connection.execute("BEGIN IMMEDIATE")
        await self.connection.executemany("INSERT INTO accounts VALUES (?, ?)", rows)
        await self.connection.commit()

    async def _get(self, key):
        [(data,)] = await self.connection.execute_fetchall("SELECT data FROM accounts WHERE id = ?", (key,))
        return pickle.loads(data)

    async def _add_one(self, key):
        account = await self._get(key)
        account["balance"] += 1
        await self.connection.execute(
            "UPDATE accounts SET data = ? WHERE id = ?", (pickle.dumps(account), key)
        )
        return account["balance"]

    async def change(self, key):
        async with self.writing:
            await self.connection.execute("BEGIN IMMEDIATE")
            balance = await self._add_one(key)
            await self.connection.commit()
        return balance

    async def read(self, key):
        return (await self._get(key))["name"]

    async def close(self):
        await self.connection.close()


class AiosqliteAutocommit(Aiosqlite):
    """It reads and writes with no transaction around the two, so a second process could lose its updates."""

    name = "aiosqlite bare"

    async def change(self, key):
        async with self.writing:
            return await self._add_one(key)


class Base(DeclarativeBase):
    pass


class AccountRow(Base):
    __tablename__ = "accounts"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    email: Mapped[str]
    note: Mapped[str]
    balance: Mapped[int]


class Sqlalchemy:
    name = "SQLAlchemy"

    async def open(self, folder):
        self.engine = create_async_engine(
            f"sqlite+aiosqlite:///{folder}/db.sqlite", pool_size=15, max_overflow=0, pool_timeout=120
        )
        # As for aiosqlite. No BEGIN precedes the SELECT, so two workers can lose an update, and save time.
        self.writing = asyncio.Lock()
        self.sessions = async_sessionmaker(self.engine, expire_on_commit=False)

        @event.listens_for(self.engine.sync_engine, "connect")
        def configure(connection, _):
            cursor = connection.cursor()
            for pragma in SQLITE_PRAGMAS:
                cursor.execute(f"PRAGMA {pragma}")
            cursor.close()

        async with self.engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)

    async def insert(self, keys):
        async with self.sessions.begin() as session:
            session.add_all(AccountRow(id=key, **fields_of(key)) for key in keys)

    async def change(self, key):
        async with self.writing, self.sessions.begin() as session:
            account = await session.get(AccountRow, key)
            account.balance += 1
        return account.balance

    async def read(self, key):
        async with self.sessions() as session:
            return (await session.get(AccountRow, key)).name

    async def close(self):
        await self.engine.dispose()


class Lmdb:
    name = "LMDB"

    async def open(self, folder):
        self.environment = lmdb.open(str(folder), map_size=1 << 34, sync=True, metasync=True)

    def _insert(self, keys):
        with self.environment.begin(write=True) as tx:
            for key in keys:
                tx.put(key.to_bytes(8), pickle.dumps(fields_of(key)))

    def _change(self, key):
        with self.environment.begin(write=True) as tx:
            account = pickle.loads(tx.get(key.to_bytes(8)))
            account["balance"] += 1
            tx.put(key.to_bytes(8), pickle.dumps(account))
        return account["balance"]

    async def insert(self, keys):
        await asyncio.to_thread(self._insert, keys)

    async def change(self, key):
        return await asyncio.to_thread(self._change, key)

    async def read(self, key):
        with self.environment.begin() as tx:
            return pickle.loads(tx.get(key.to_bytes(8)))["name"]

    async def close(self):
        self.environment.close()


class BareSync:
    """The floor: 250 bytes appended and synced, on the loop, with no database."""

    name = "append+sync"

    async def open(self, folder):
        self.descriptor = os.open(Path(folder, "bare"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    async def insert(self, keys):
        """It keeps no objects."""

    async def change(self, key):
        os.write(self.descriptor, b"x" * 250)
        getattr(os, "fdatasync", os.fsync)(self.descriptor)

    async def close(self):
        os.close(self.descriptor)


KINDS = (Asyncdb, Zodb, ZodbConnection, Aiosqlite, AiosqliteAutocommit, Sqlalchemy, Lmdb, BareSync)
STORES = {store.name: store for store in KINDS}
