"""A progress bar for people, and silence for batch logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tiltcore.runtime.threads import in_worker

_DELAY = 2.0


@contextmanager
def progress(total: int | None, label: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished steps. The bar appears only if the work takes a while.

    Without a `total`, as in a search, it shows the count and the time so far.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or in_worker():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, desc=label, delay=_DELAY, leave=False) as bar:
        yield bar.update
