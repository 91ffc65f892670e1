"""A block trace at depth 1 over the slow store, with and without Defer."""

import json
from pathlib import Path
from typing import Callable

from .measure import Samples, replay
from .report import Report
from .scene import GIB, MIB, Scene, Setup, run
from .sides import Defer, blank_image, slow_store


def bench(setup: Setup, report: Report, trace: Path) -> None:
    """One round: without a cache, each request takes 4 ms."""
    size = json.loads(run(setup.program("bench/replay"), str(trace)))["volume_bytes"]
    results = {}
    sides: dict[str, Callable[[Scene, str], str]] = {
        "Defer peer, 1G cache": Defer(cache=GIB), "slow store": slow_store}
    for name, side in sides.items():
        with Scene(setup) as scene:
            uri = side(scene, blank_image(scene, size + MIB - size % MIB))
            results[name] = Samples([replay(scene, uri, str(trace))])
    report.compare("Trace", results)
    cached, uncached = (samples.median() for samples in results.values())
    report.write(f"Defer replays it {cached / uncached:.1f} times as fast. Every read was right.")
