"""Simulated paths and their scores, kept because a search asks for the same ones at every structural point."""

from __future__ import annotations

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable

from tiltcore._types import Floats

_MAX_BYTES = 1 << 28


class PathStore:
    """It serves one owner at a time, so that many fits together hold no more memory than one does."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._owner: weakref.ref[object] | None = None
        self._arrays: OrderedDict[Hashable, Floats] = OrderedDict()
        self._bytes = 0

    def fetch(self, owner: object, key: Hashable, compute: Callable[[], Floats]) -> Floats:
        """The array that is kept under that key, or else the one computed. The caller must not change it."""
        with self._lock:
            if self._serves(owner) and key in self._arrays:
                self._arrays.move_to_end(key)
                return self._arrays[key]
        array = compute()
        with self._lock:
            if not self._serves(owner):
                self._clear()
                self._owner = weakref.ref(owner, self._clear)
            if key not in self._arrays:
                self._arrays[key] = array
                self._bytes += array.nbytes
            while self._bytes > _MAX_BYTES:
                self._bytes -= self._arrays.popitem(last=False)[1].nbytes
        return array

    def _serves(self, owner: object) -> bool:
        return self._owner is not None and self._owner() is owner

    def _clear(self, _: object = None) -> None:
        with self._lock:
            self._owner = None
            self._arrays.clear()
            self._bytes = 0
