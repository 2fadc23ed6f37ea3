"""What a ZODB `PersistentList` becomes in an import."""

from collections import UserList

from asyncdb._objects.persistent import Persistent
from asyncdb._objects.registry import register

LIST = "asyncdb.List"


@register(name=LIST)
class List(Persistent, UserList[object]):
    """A list that is a record of its own, so all that refer to it share it. Its items are in `data`."""
