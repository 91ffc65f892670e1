"""An nbdkit store that logs its requests, so that a count does not depend on Defer's counters."""

import re
from pathlib import Path

from ..scene import Scene
from ..sides import nbdkit
from .cluster import BLOCK


def logged_store(scene: Scene, *arguments: str) -> str:
    return nbdkit(scene, "store", "--filter=log", *arguments, f"logfile={scene.path('store.log')}",
                  measured=False)


def blocks_of(offset: int, length: int) -> range:
    return range(offset // BLOCK, (offset + length - 1) // BLOCK + 1)


def blocks_read(scene: Scene) -> list[int]:
    """Every block that the store has been asked for so far, in order and with repeats."""
    reads = re.findall(r" Read id=\d+ offset=(\w+) count=(\w+) ",
                       Path(scene.path("store.log")).read_text())
    return [block for offset, count in reads for block in blocks_of(int(offset, 0), int(count, 0))]
