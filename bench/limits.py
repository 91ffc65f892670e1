"""How closely `max_iops` and `max_bandwidth` hold."""

import statistics
from dataclasses import dataclass

from .measure import fio
from .report import Report, number, outcome
from .scene import KIB, MIB, Scene, Setup
from .sides import Defer

TOLERANCE = 0.1
# After a stall, a load catches up with a burst of up to a second. It would dominate a short round.
LENGTH_FACTOR = 5


@dataclass(frozen=True)
class Case:
    title: str
    setting: str
    node: str
    options: str
    iops: float  # what the setting allows of this load


CASES = [
    Case("4 KiB reads, depth 1", "max_iops = 100", "a", "--rw=randread --bs=4k", 100),
    Case("4 KiB reads and writes, depth 32", "max_iops = 2000", "a",
         "--rw=randrw --bs=4k --iodepth=32", 2000),
    Case("4 KiB writes, 4 connections", "max_iops = 10000", "a",
         "--rw=randwrite --bs=4k --iodepth=8 --numjobs=4 --group_reporting", 10000),
    Case("64 KiB reads at the server, depth 8", 'max_bandwidth = "10M"', "s",
         "--rw=read --bs=64k --iodepth=8", 10 * MIB / (64 * KIB)),
    Case("1 MiB writes, depth 2", 'max_bandwidth = "30M"', "a",
         "--rw=write --bs=1m --iodepth=2", 30),
]


def measure(setup: Setup, case: Case) -> list[float]:
    """Returns each round's rate as a share of the limit. The ramp uses up the burst."""
    with Scene(setup) as scene:
        Defer(volume_settings=f"{case.setting};")(scene)
        return [fio(scene, scene.uri(case.node), f"{case.options} --size=16m --ramp_time=2",
                    LENGTH_FACTOR * setup.seconds).rate / case.iops
                for _ in range(setup.rounds)]


def bench(setup: Setup, report: Report) -> None:
    rows = []
    for case in CASES:
        shares = measure(setup, case)
        rows.append([case.title, f"`{case.setting}`",
                     number(statistics.median(shares) * case.iops),
                     f"{statistics.median(shares):.3f} ({min(shares):.3f}–{max(shares):.3f})",
                     outcome(all(abs(share - 1) <= TOLERANCE for share in shares))])
    report.table(f"Limits, in rounds of {LENGTH_FACTOR * setup.seconds:g} s",
                 ["Work", "Limit", "IOPS", "Share of the limit (least–most)",
                  f"Within {TOLERANCE:.0%}"], rows)
