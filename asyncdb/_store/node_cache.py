"""The one budget of an open database's caches, and the cache for decoded nodes that never change."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Container, Hashable
from typing import Generic, TypeVar

from asyncdb._model import WouldBlock

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


CACHE_SIZE = 64 * 1024**2
SMALLEST_CACHE = 128 * 1024
"""Whatever the budget, a cache of nodes may hold the path that one lookup takes."""


class CacheBudget:
    """Each cache of nodes may grow to its share of `size`. Records get all that those do not hold."""

    def __init__(self, size: int = CACHE_SIZE) -> None:
        self.size = size
        self.held_by_nodes = 0
        self.lock = threading.Lock()

    def share(self, fraction: float) -> int:
        return max(int(self.size * fraction), SMALLEST_CACHE)


class NodeCache(Generic[K, V]):
    """Any thread may use it. The node that was used longest ago goes first."""

    def __init__(
        self, capacity: int, weigh: Callable[[K, V], int], budget: CacheBudget | None = None
    ) -> None:
        self._nodes: OrderedDict[K, V] = OrderedDict()
        self.held: dict[K, V] = self._nodes
        """For the C kernel to look in, which does not count as a use."""
        self._budget = budget or CacheBudget(capacity)
        self._weigh = weigh
        self.room = capacity

    def __contains__(self, key: K) -> bool:
        return key in self._nodes

    def get(self, key: K) -> V:
        """Raises `WouldBlock` if the node has to be read."""
        # Each of these two steps is atomic under the GIL, so the event loop needs no lock here.
        try:
            self._nodes.move_to_end(key)
            return self._nodes[key]
        except KeyError:
            raise WouldBlock from None

    def add(self, key: K, node: V) -> None:
        with self._budget.lock:
            if key not in self._nodes:
                self._nodes[key] = node
                self._charge(self._weigh(key, node))
            while self.room < 0 and self._nodes:
                self._charge(-self._weigh(*self._nodes.popitem(last=False)))

    def keep_only(self, keys: Container[K]) -> None:
        with self._budget.lock:
            for key in list(self._nodes):
                if key not in keys:
                    self._charge(-self._weigh(key, self._nodes.pop(key)))

    def _charge(self, weight: int) -> None:
        self.room -= weight
        self._budget.held_by_nodes += weight
