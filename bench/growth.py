"""Measures how start-up, recovery and RAM scale with the log, the volume and the dirty data."""

import statistics
import time
from dataclasses import dataclass, replace
from typing import Callable

from .measure import fio
from .report import Report, number
from .scene import GIB, MIB, Scene, Setup, run
from .sides import Defer, blank_image, slow_store


@dataclass(frozen=True)
class Sizes:
    log: int = 512 * MIB
    volume: int = 10 * GIB
    dirty: int = 10 * MIB


CASES = {
    "512M log, 10G volume, 10M dirty": Sizes(),
    "10 × the log": replace(Sizes(), log=10 * Sizes.log),
    "10 × the volume": replace(Sizes(), volume=10 * Sizes.volume),
    "10 × the dirty data": replace(Sizes(), dirty=10 * Sizes.dirty),
}
FIGURES = ["First start, s", "Restart of all, s", "Takeover, s", "RSS, MiB"]


def seconds_for(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


def measure(setup: Setup, sizes: Sizes) -> list[float]:
    """Restart and takeover are each timed from SIGKILL until a dirty block has been read."""
    cluster = Defer(log=sizes.log, settings='lease = "1s"; log_interval = "1h";')
    with Scene(setup) as scene:
        def make_dirty() -> None:
            fio(scene, scene.uri("a"), f"--rw=randwrite --bs=4k --iodepth=32 --norandommap "
                                       f"--io_size={sizes.dirty}")
            run("qemu-io", "-f", "raw", "-c", "write -P 7 0 4k", "-c", "flush", scene.uri("a"))

        def read_dirty(node: str) -> None:
            run("qemu-io", "-r", "-f", "raw", "-c", "read -P 7 0 4k", scene.uri(node))

        def restart() -> None:
            scene.kill("s", "a", "b")
            cluster.launch(scene)
            scene.wait(lambda: scene.answers("a"))
            read_dirty("a")

        def take_over() -> None:
            scene.kill("a")
            read_dirty("b")

        cluster.configure(scene, slow_store(scene, blank_image(scene, sizes.volume), False))
        start_s = seconds_for(lambda: cluster.start(scene))
        make_dirty()
        rss_bytes = scene.peak_rss_bytes()
        restart_s = seconds_for(restart)
        run(setup.program("bin/deferctl"), "-c", scene.path("defer.conf"), "drain")
        make_dirty()
        return [start_s, restart_s, seconds_for(take_over), rss_bytes / MIB]


def bench(setup: Setup, report: Report) -> None:
    rounds = [{name: measure(setup, sizes) for name, sizes in CASES.items()}
              for _ in range(setup.rounds)]
    medians = {name: [statistics.median(values) for values in zip(*(each[name] for each in rounds))]
               for name in CASES}
    base = next(iter(medians.values()))
    report.table("Growth, with a lease of 1 s", ["", *FIGURES], [
        [name, *(number(value) + ("" if values is base else f" ({value / first:.1f} ×)")
                 for value, first in zip(values, base))]
        for name, values in medians.items()])
