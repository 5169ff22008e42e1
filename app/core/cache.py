"""A thread-safe cache that is bounded in bytes and loads each entry once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

ENTRY_BYTES = 512
"""What an entry takes beyond its contents, so that many tiny ones cannot outgrow a cache."""


class _Turn:
    """A lock that can be held weakly, so that it lasts only while someone waits on it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()


class SizedCache(Generic[K, V]):
    """Drops the least recently used entries. The newest stays, however large it is."""

    def __init__(self, max_bytes: int):
        self._max_bytes = max_bytes
        self._bytes = 0
        self._entries: OrderedDict[K, tuple[V, int]] = OrderedDict()
        self._turns: WeakValueDictionary[K, _Turn] = WeakValueDictionary()
        self._lock = threading.Lock()

    def get(self, key: K) -> V | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: K, value: V, size_bytes: int) -> None:
        with self._lock:
            if key in self._entries:
                self._bytes -= self._entries.pop(key)[1]
            self._entries[key] = (value, size_bytes)
            self._bytes += size_bytes
            while self._bytes > self._max_bytes and len(self._entries) > 1:
                self._bytes -= self._entries.popitem(last=False)[1][1]

    def load(self, key: K, loader: Callable[[], tuple[V, int]]) -> V:
        """The entry, from `loader` (a value and its size) if need be. Callers share one load."""
        with self._lock:
            turn = self._turns.setdefault(key, _Turn())
        with turn.lock:
            value = self.get(key)
            if value is None:
                value, size_bytes = loader()
                self.put(key, value, size_bytes)
            return value
