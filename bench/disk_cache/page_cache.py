"""Keeps files out of the page cache, for programs that have no direct I/O."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Iterable, Iterator

INTERVAL_S = 0.02


@contextmanager
def dropping(paths: Iterable[Path]) -> Iterator[None]:
    """Drops the files' clean pages again and again, and starts the write of their dirty pages."""
    def drop() -> None:
        for file in files:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def repeat() -> None:
        while not is_done.wait(INTERVAL_S):
            drop()

    is_done = threading.Event()
    with ExitStack() as stack:
        files = [stack.enter_context(open(path, "rb")) for path in paths]
        for file in files:
            os.fsync(file.fileno())
        drop()
        dropper = stack.enter_context(ThreadPoolExecutor()).submit(repeat)
        try:
            yield
        finally:
            is_done.set()
        dropper.result()
