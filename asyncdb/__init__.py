"""An object database with transactions for async Python."""

import sys as _sys

if _sys.platform == "win32":
    raise ImportError(
        "asyncdb does not support Windows, since it needs POSIX file locks. Run it under WSL or in a Linux "
        "container, with the database on a Linux file system."
    )

from asyncdb._backup.restore import restore
from asyncdb._containers.counter import Counter
from asyncdb._containers.map import Map
from asyncdb._containers.references import Ref
from asyncdb._containers.text import Text
from asyncdb._database import Database, open
from asyncdb._errors import (
    BusyError,
    ClassError,
    ConflictError,
    CorruptionError,
    DatabaseClosedError,
    Error,
    FormatError,
    IntegrityError,
    LimitError,
    NotLoadedError,
    PackedError,
    QueryError,
    ReadOnlyError,
    StorageError,
    TransactionClosedError,
    UniqueError,
    UnstorableError,
    WrongKeyError,
)
from asyncdb._objects.blob import Blob
from asyncdb._objects.persistent import Persistent, oid
from asyncdb._objects.registry import register
from asyncdb._objects.unknown import Unknown
from asyncdb._query.conditions import Q
from asyncdb._query.find import Range
from asyncdb._query.query import Groups, Page, Query
from asyncdb._query.table import Table
from asyncdb._txn.history import Commit
from asyncdb._txn.overrides import override as _override
from asyncdb._txn.stats import Stats
from asyncdb._txn.transaction import Transaction

_override()

__version__ = "0.2.0"

__all__ = [
    "Blob",
    "BusyError",
    "ClassError",
    "Commit",
    "ConflictError",
    "CorruptionError",
    "Counter",
    "Database",
    "DatabaseClosedError",
    "Error",
    "FormatError",
    "Groups",
    "IntegrityError",
    "LimitError",
    "Map",
    "NotLoadedError",
    "PackedError",
    "Page",
    "Persistent",
    "Q",
    "Query",
    "QueryError",
    "Range",
    "ReadOnlyError",
    "Ref",
    "Stats",
    "StorageError",
    "Table",
    "Text",
    "Transaction",
    "TransactionClosedError",
    "UniqueError",
    "Unknown",
    "UnstorableError",
    "WrongKeyError",
    "oid",
    "open",
    "register",
    "restore",
]
