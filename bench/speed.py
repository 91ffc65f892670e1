"""Compares each side with the ceiling (bench/ceiling.c) and with other servers, using fio."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Callable

from .measure import Sample, Samples, fio
from .report import Report, number
from .scene import Scene, Setup
from .sides import DEFER_MODES, FILE_SERVERS, SIDES

DISK, MEMORY, SMALL = "Defer peer, disk", "Defer peer, memory", "Defer, 32M cache and log"
MIRROR, STORE = "ceiling with mirror", "slow store"
PLAIN = ["ceiling", "nbdsrv", *FILE_SERVERS]
ALL = [MIRROR, *DEFER_MODES, "nbdkit cache filter", STORE, *PLAIN]
HOT = "--size=128M"  # half of a client's cache
FILL_HOT = f"--rw=read --bs=1M --iodepth=8 {HOT}"


@dataclass(frozen=True)
class Work:
    title: str
    options: str
    sides: list[str]
    before: str = ""  # one pass that is not measured
    is_timed: bool = True  # or one pass

    def measure(self, scene: Scene, target: str) -> Sample:
        if self.before:
            fio(scene, target, self.before)
        return fio(scene, target, self.options, scene.setup.seconds if self.is_timed else 0)


SCAN = "--rw=read --bs=1M --iodepth=8 --size=1G"
COLD_READ = Work("Cold 1 MiB reads, depth 8", f"{SCAN} --offset=1G", [DISK, STORE], SCAN,
                 is_timed=False)
READ = Work("Cached 4 KiB reads, depth 32", f"--rw=randread --bs=4k --iodepth=32 {HOT}", ALL,
            FILL_HOT)
LARGE_READ = Work("1 MiB reads, depth 8", SCAN, PLAIN)
FLUSH = Work("4 KiB write + FLUSH, depth 1", f"--rw=randwrite --bs=4k --fsync=1 {HOT}",
             [*ALL, "raw disk"])
WRITE = Work("4 KiB writes, depth 32", f"--rw=randwrite --bs=4k --iodepth=32 {HOT}", ALL)
FULL = Work("4 KiB writes with cache and log full, depth 32",
            "--rw=randwrite --bs=4k --iodepth=32 --size=1G", [SMALL, STORE],
            "--rw=randwrite --bs=4k --iodepth=32 --size=1G --io_size=64M")
LARGE_WRITE = Work("1 MiB writes, depth 8", "--rw=write --bs=1M --iodepth=8 --size=1G", PLAIN)
SUSTAINED = Work("Sustained 1 MiB writes, depth 8", LARGE_WRITE.options, [DISK, STORE],
                 f"{LARGE_WRITE.options} --loops=2")
# Each side runs them in this order, so that no read competes with the destage of earlier writes.
WORKS = [COLD_READ, READ, LARGE_READ, FLUSH, WRITE, FULL, LARGE_WRITE, SUSTAINED]

Rate = Callable[[str], float]
BASELINES: dict[str, Callable[[Rate], float]] = {
    "1 / (1/ceiling with mirror + 1/raw disk)":
        lambda rate: 1 / (1 / rate(MIRROR) + 1 / rate("raw disk")),
    "best other server": lambda rate: max(map(rate, FILE_SERVERS)),
}
# Work, side, baseline, what it must reach, and the aim.
TARGETS = [
    (FLUSH, MEMORY, MIRROR, 0.75, 0.95),
    (FLUSH, DISK, "1 / (1/ceiling with mirror + 1/raw disk)", 0.6, 0.9),
    (WRITE, DISK, MIRROR, 0.6, 0.9),
    (READ, DISK, "ceiling", 0.85, 1.0),
    (FULL, SMALL, STORE, 1.0, 2.0),
    (SUSTAINED, DISK, STORE, 0.4, 0.7),
    (COLD_READ, DISK, STORE, 0.4, 0.7),
    (READ, "nbdsrv", "best other server", 1.25, 1.5),
    (WRITE, "nbdsrv", "best other server", 1.25, 2.0),
    (FLUSH, "nbdsrv", "best other server", 1.0, 1.25),
    (LARGE_READ, "nbdsrv", "best other server", 1.0, 1.25),
    (LARGE_WRITE, "nbdsrv", "best other server", 1.0, 1.25),
]

Results = dict[str, dict[str, Samples]]  # by work and side


def measure_side(setup: Setup, side: str, works: list[Work], results: Results) -> None:
    with Scene(setup) as scene:
        target = SIDES[side](scene)
        for work in works:
            results[work.title][side].rounds.append(work.measure(scene, target))


def idle_percent(setup: Setup) -> float:
    """CPU use of a server and two clients just after a load, in percent of one core."""
    with Scene(setup) as scene:
        fio(scene, SIDES[DISK](scene), FLUSH.options, setup.seconds)
        return scene.idle_percent(2 * setup.seconds)


def target_rows(results: Results) -> list[list[str]]:
    rows = []
    for work, side, baseline, least, aim in TARGETS:
        rates = {name: samples.median() for name, samples in results[work.title].items()}
        try:
            ratio = rates[side] / (BASELINES[baseline](rates.__getitem__)
                                   if baseline in BASELINES else rates[baseline])
        except KeyError:
            continue  # a side was left out of this run
        outcome = "at the aim" if ratio >= aim else "reached" if ratio >= least else "MISSED"
        rows.append([work.title, side, baseline, f"{ratio:.2f}", number(least), number(aim),
                     outcome])
    return rows


def bench(setup: Setup, report: Report, is_wanted: Callable[[str], bool]) -> None:
    """`is_wanted` gets "WORK: SIDE"."""
    results: Results = defaultdict(lambda: defaultdict(Samples))
    for _ in range(setup.rounds):
        for side in SIDES:
            works = [work for work in WORKS
                     if side in work.sides and is_wanted(f"{work.title}: {side}")]
            if works:
                measure_side(setup, side, works, results)
    for work in WORKS:
        if results[work.title]:
            report.compare(work.title, results[work.title])
    report.table("Ratios of the medians",
                 ["Work", "Side", "Against", "Ratio", "Must reach", "Aim", ""],
                 target_rows(results))
    if is_wanted(f"Idle: {DISK}"):
        report.write(f"Idle, three daemons use {idle_percent(setup):.2f}% of one core.")
