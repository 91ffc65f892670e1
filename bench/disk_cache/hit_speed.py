"""Measures a working set that is 16 times `cache`, and what filling the disk cache costs FLUSH."""

import os
import statistics
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Callable, Iterator

from ..measure import Samples, fio
from ..report import Report, number, outcome, percent, with_spread
from ..scene import GIB, KIB, MIB, BenchError, Scene, Setup
from ..sides import Defer, ceiling, slow_store
from ..speed import STORE, Results, Work
from . import cluster
from .page_cache import dropping

WITH, WITHOUT = "Defer with a disk cache", "Defer without"
FILTER, CEILING, RAW = "nbdkit cache filter", "ceiling", "raw disk"
IDEAL = "1 / (1/ceiling + 1/raw disk)"
OVER_STORE = [WITH, WITHOUT, FILTER, STORE]

READ = Work("Large working set, 4 KiB reads, depth 1", "--rw=randread --bs=4k",
            [*OVER_STORE, CEILING, RAW])
DEEP_READ = Work("Large working set, 4 KiB reads, depth 32", f"{READ.options} --iodepth=32",
                 OVER_STORE)
MIXED = Work("Large working set, 70% reads and 30% writes, depth 32",
             "--rw=randrw --rwmixread=70 --bs=4k --iodepth=32", OVER_STORE)
WORKS = [READ, DEEP_READ, MIXED]
FILLING = "4 KiB write + FLUSH beside cold reads"
COLD_READ_BYTES = 64 * KIB
# Work, baseline, what it must reach, and the aim. 0 stands for none.
RATIOS = [(READ, IDEAL, 0.8, 0.95), (READ, STORE, 30, 0), (READ, FILTER, 0, 0),
          *((work, side, 0, 0) for work in (DEEP_READ, MIXED) for side in (STORE, FILTER))]


def working_set(setup: Setup) -> int:
    return 16 * setup.scaled(64 * MIB, cluster.SMALLEST.cache)


def image(setup: Setup) -> str:
    """The working set, with no holes and synced. It is on the disk cache's file system."""
    path = setup.folder / "working-set"
    with open(path, "ab") as file:
        file.writelines([os.urandom(MIB)] * ((working_set(setup) - file.tell()) // MIB))
        file.flush()
        os.fsync(file.fileno())
    return str(path)


def defer(setup: Setup, side: str) -> Defer:
    size = working_set(setup)
    return replace(cluster.SMALLEST, cache=size // 16, log=size // 4,
                   disk_cache=2 * size if side == WITH else 0)


def cache_filter(scene: Scene) -> str:
    return scene.serve("filter", "env", f"TMPDIR={scene.folder}", "nbdkit", "-f", "-U",
                       scene.path("filter.sock"), "--filter=cache", "--filter=delay", "file",
                       image(scene.setup), "rdelay=4ms", "wdelay=4ms", "cache=writeback",
                       "cache-on-read=true", "cache-min-block-size=4096")


def filter_file(scene: Scene) -> Path:
    """nbdkit has unlinked it."""
    for link in Path(f"/proc/{scene.processes['filter'].pid}/fd").iterdir():
        target = os.path.realpath(link)
        if target.startswith(str(scene.folder)) and target.endswith("(deleted)"):
            return link
    raise BenchError("cannot find the file of nbdkit's cache filter, to drop its pages")


@contextmanager
def warm_side(scene: Scene, side: str) -> Iterator[str]:
    """Yields fio's target, with its caches filled."""
    path, size = image(scene.setup), working_set(scene.setup)
    if side == RAW:
        yield path
    elif side == CEILING:
        yield ceiling(scene)
    elif side == STORE:
        yield slow_store(scene, path)
    elif side == FILTER:
        uri = cache_filter(scene)
        fio(scene, uri, "--rw=read --bs=4M")
        with dropping([filter_file(scene)]):
            yield uri
    else:
        uri = cluster.start(scene, defer(scene.setup, side), slow_store(scene, path, False))
        if side == WITH:
            cluster.warm(scene)
        fio(scene, uri, f"--rw=randread --bs=64k --iodepth=32 --io_size={size // 8}")  # fills RAM
        yield uri


def measure_side(setup: Setup, side: str, works: list[Work], results: Results,
                 disk_shares: dict[str, list[float]]) -> None:
    def counters() -> list[int]:
        node = cluster.status(scene, "a") if side == WITH else defaultdict(int)
        return [node["read_disk_cache_blocks"],
                sum(node[f"read_{tier}_blocks"] for tier in ("local", "peer", "server"))]

    size = min(working_set(setup), GIB)  # the ceiling has no more
    with Scene(setup) as scene, warm_side(scene, side) as target:
        for work in works:
            before = counters()
            results[work.title][side].rounds.append(
                fio(scene, target, f"{work.options} --size={size}", setup.seconds))
            from_disk, total = (end - start for start, end in zip(before, counters()))
            if total:
                disk_shares[work.title].append(from_disk / total)


def measure_filling(setup: Setup, side: str, flushes: Samples, reads: Samples) -> None:
    """The cache starts empty. The reader has a rate limit, so that both sides do the same work."""
    written = working_set(setup) // 8
    with Scene(setup) as scene, ThreadPoolExecutor() as pool:
        uri = cluster.start(scene, defer(setup, side), slow_store(scene, image(setup), False))
        reader = pool.submit(fio, scene, uri, f"--rw=randread --bs={COLD_READ_BYTES} --iodepth=8 "
                             f"--rate={written // 2} --offset={written}", setup.seconds + 0.2)
        flushes.rounds.append(fio(scene, uri, f"--rw=randwrite --bs=4k --fsync=1 --size={written}",
                                  setup.seconds))
        reads.rounds.append(reader.result())


def ratio_rows(results: Results, disk_shares: dict[str, list[float]]) -> Iterator[list[str]]:
    for work, baseline, least, aim in RATIOS:
        rates = {side: samples.median() for side, samples in results[work.title].items()}
        if CEILING in rates and RAW in rates:
            rates[IDEAL] = 1 / (1 / rates[CEILING] + 1 / rates[RAW])
        if WITH in rates and baseline in rates:
            ratio = rates[WITH] / rates[baseline]
            yield [work.title, percent(statistics.median(disk_shares[work.title] or [0])), baseline,
                   f"{ratio:.2f}", number(least) if least else "", number(aim) if aim else "",
                   "at the aim" if 0 < aim <= ratio else outcome(ratio >= least) if least else ""]


def bench_filling(setup: Setup, report: Report) -> None:
    sides = {side: (Samples(), Samples()) for side in (WITHOUT, WITH)}
    for _ in range(setup.rounds):
        for side, samples in sides.items():
            measure_filling(setup, side, *samples)
    report.table(FILLING, ["Side", "IOPS (least–most)", "Ratio", "p99, µs", "Cold reads, MiB/s"], [
        [side, with_spread(flushes), f"{flushes.median() / sides[WITHOUT][0].median():.2f}",
         number(flushes.median("p99_us")), number(reads.median() * COLD_READ_BYTES / MIB)]
        for side, (flushes, reads) in sides.items()])


def bench(setup: Setup, report: Report, is_wanted: Callable[[str], bool]) -> None:
    """`is_wanted` gets "WORK: SIDE"."""
    results: Results = defaultdict(lambda: defaultdict(Samples))
    disk_shares: dict[str, list[float]] = defaultdict(list)
    for _ in range(setup.rounds):
        for side in READ.sides:
            works = [work for work in WORKS
                     if side in work.sides and is_wanted(f"{work.title}: {side}")]
            if works:
                measure_side(setup, side, works, results, disk_shares)
    for work in WORKS:
        if results[work.title]:
            report.compare(work.title, results[work.title])
    report.table(f"The disk cache, with a working set of {working_set(setup) // MIB} MiB",
                 ["Work", "Read from the disk cache", "Against", "Ratio", "Must reach", "Aim", ""],
                 ratio_rows(results, disk_shares))
    if is_wanted(f"{FILLING}: {WITH}"):
        bench_filling(setup, report)
