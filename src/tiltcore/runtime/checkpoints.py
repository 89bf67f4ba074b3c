"""A file that keeps the progress of one run."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tiltcore._errors import InputError, StorageError
from tiltcore._types import Seed
from tiltcore.runtime import archive
from tiltcore.runtime.archive import Location
from tiltcore.runtime.streams import fixed_seed

_MIN_SECONDS_BETWEEN_WRITES = 1.0
_MAX_SHARE_OF_TIME_WRITING = 0.05

# The system's locks do not keep one process from itself.
_held: set[tuple[int, Path]] = set()
_held_lock = threading.Lock()


class Checkpoint:
    """What an earlier run stored, and a way to store more. Without a path it does nothing."""

    def __init__(self, path: Path | None, kind: str) -> None:
        self.path = path
        self._kind = kind
        # The earliest time for the next write, and whether there is progress that the file lacks.
        self._due = 0.0
        self._pending = False
        self._content: Callable[[], dict[str, Any]] = dict
        self._lock = threading.RLock()
        self._timer = threading.Timer(0, self._flush_quietly)
        self.stored: dict[str, Any] | None = None
        if path is not None and path.exists():
            found, self.stored = archive.read(path)
            if found != kind:
                raise self.refusal(f"it holds a {found}, not a {kind}")

    def refusal(self, reason: str) -> InputError:
        """Return the error for a file that belongs to another run."""
        return InputError(
            f"The checkpoint {self.path} is from another run: {reason}. It was left as it is; use another path."
        )

    def reading(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which any error is reported as damage to the file."""
        assert self.path is not None
        return archive.refusing_damage(self.path)

    def seed(self, rng: Seed) -> int:
        """Return the seed of the run. Without `rng`, a resumed run keeps the seed that it began with."""
        if rng is not None or self.stored is None:
            return fixed_seed(rng)
        with self.reading():
            return int(self.stored["settings"]["rng"])

    def require_same(self, settings: Mapping[str, Any]) -> None:
        """Refuse to resume a run that had other settings."""
        if self.stored is not None:
            with self.reading():
                found = differences(self.stored["settings"], settings)
            if found:
                raise self.refusal(found)

    @contextlib.contextmanager
    def recording(self, content: Callable[[], dict[str, Any]]) -> Iterator[None]:
        """Enclose a block that changes what `content` returns, so that no write sees it half done."""
        with self._lock:
            yield
            self.progressed(content)

    def progressed(self, content: Callable[[], dict[str, Any]]) -> None:
        """Store more: now, or soon if that was done a moment ago."""
        with self._lock:
            self._content = content
            already_waiting = self._pending
            self._pending = True
            delay = self._due - time.monotonic()
            if delay <= 0:
                self.flush()
            elif not already_waiting:
                # The run's own thread may now block for as long as a task takes.
                self._timer = threading.Timer(delay, self._flush_quietly)
                self._timer.start()

    def flush(self) -> None:
        """Write any pending progress now, and set the next write late enough that writing takes little time."""
        with self._lock:
            self._timer.cancel()
            if self.path is None or not self._pending:
                return
            start = time.monotonic()
            archive.write(self.path, self._kind, self._content())
            self._pending = False
            now = time.monotonic()
            self._due = now + max(_MIN_SECONDS_BETWEEN_WRITES, (now - start) / _MAX_SHARE_OF_TIME_WRITING)

    def _flush_quietly(self) -> None:
        """After a failure the work stays pending, so a run that goes on meets the error itself."""
        with contextlib.suppress(StorageError):
            self.flush()


@contextlib.contextmanager
def checkpointing(location: Location | None, kind: str) -> Iterator[Checkpoint]:
    """Hold the checkpoint for one run, and store its last progress however the run ends."""
    if location is None:
        yield Checkpoint(None, kind)
        return
    path = archive.as_path(location)
    with _exclusive(path):
        checkpoint = Checkpoint(path, kind)
        try:
            yield checkpoint
        except BaseException:
            checkpoint._flush_quietly()
            raise
        checkpoint.flush()


def save(location: Location, kind: str, content: dict[str, Any], trails: Callable[[dict[str, Any]], bool]) -> None:
    """Write a result, unless a run holds the path, or the result `trails` the same run as it is stored there."""
    path = archive.as_path(location)
    with _exclusive(path):
        behind = False
        # A file that cannot be read is no checkpoint, and is replaced like any other.
        with contextlib.suppress(InputError), archive.refusing_damage(path):
            if "settings" in content and path.is_file():
                found, stored = archive.read(path)
                same_run = found == kind and not differences(stored["settings"], content["settings"])
                behind = same_run and trails(stored)
        if behind:
            raise InputError(f"{path} holds more of the same run. It was left as it is; use another path.")
        archive.write(path, kind, content)


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Return the settings that differ, in words for a message. The text is empty if none does."""
    clauses = []
    for name, value in new.items():
        if old.get(name) == value:
            continue
        # These settings hold digests, which would tell a reader nothing.
        if name.endswith(("data", "groups")):
            clauses.append(f"its {name} differ")
        else:
            clauses.append(f"its {name} was {old.get(name)!r}, and is now {value!r}")
    return "; ".join(clauses)


def digest(*arrays: Any) -> str:
    """Return a short name for the values in some arrays."""
    total = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(array, dtype="<f8")
        total.update(repr(values.shape).encode() + values.tobytes())
    return total.hexdigest()[:16]


@contextlib.contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """Hold a path against every other run.

    The system releases the lock when its process dies, so a killed run leaves nothing to clear.
    """
    key = (os.getpid(), path)
    lock = path.with_name(f".{path.name}.lock")
    with _held_lock:
        if key in _held:
            raise _in_use(path)
        _held.add(key)
    try:
        descriptor = _lock(lock, path)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()
            os.close(descriptor)
    finally:
        _held.discard(key)


def _lock(lock: Path, path: Path) -> int:
    """Open and lock the file `lock`, which guards `path`, and return its descriptor."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise StorageError(f"Cannot write {path}: {error.strerror}.") from error
        try:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError) as error:
            if getattr(error, "errno", None) in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise _in_use(path) from None
            # Some cluster file systems have no locks. Writes are atomic all the same.
            return descriptor
        # The last holder may have removed the file between our opening and locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                archive.remove_drafts(path)
                return descriptor
        os.close(descriptor)


def _in_use(path: Path) -> StorageError:
    return StorageError(f"The checkpoint {path} is in use by another run. Wait for it, or use another path.")
