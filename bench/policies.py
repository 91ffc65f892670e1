"""Compares the cooperation policies on the simulator. No figure depends on the machine."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Mapping, Optional, Sequence

from .report import Report, number, quoted
from .scene import Setup, run

POLICIES = ["none", "n-chance", "hints", "idle-memory", "open-volume", "single-copy"]
BASELINES = ["global-lru", "optimum"]
WORKLOADS = {"boot": "Boot storm", "idle": "Idle hosts", "busy": "All busy", "mixed": "Mixed"}
CLIENTS, CACHE_MIB = 42, 16
SIZES, SIZES_CACHE_MIB = [4, 16, 64, 256], 4


@dataclass(frozen=True)
class Outcome:
    """As bench/compare prints it."""
    local: int
    peer: int
    server: int
    disk: int
    read_us: int
    lookups: int
    forwards: int
    packets: int
    server_packets: int

    @property
    def misses(self) -> int:
        return self.peer + self.server + self.disk

    @property
    def reads(self) -> int:
        return max(self.local + self.misses, 1)

    @property
    def access_ms(self) -> float:
        return self.read_us / self.reads / 1000

    @property
    def server_load(self) -> float:
        return 1000 * self.server_packets / self.reads

    @property
    def manager_load(self) -> float:
        """Server load without the request and reply for each block that the server itself sent."""
        return 1000 * max(self.server_packets - 2 * (self.server + self.disk), 0) / self.reads

    def cells(self) -> list[str]:
        misses = max(self.misses, 1)
        messages = [f"{2 * self.lookups / misses:.2f}", f"{self.packets / misses:.2f}",
                    number(self.server_load), number(self.manager_load)]
        return [*(f"{100 * count / self.reads:.1f}"
                  for count in (self.local, self.peer, self.server, self.disk)),
                f"{self.access_ms:.2f}", *(messages if self.packets else [""] * len(messages))]


def measure(setup: Setup, names: Sequence[str], *arguments: object) -> dict[str, Outcome]:
    def one(name: str) -> Outcome:
        return Outcome(**json.loads(
            run(setup.program("bench/compare"), name, *map(str, arguments))))

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        return dict(zip(names, pool.map(one, names)))


def ratio(one: float, other: float) -> str:
    return f"{one / other:.2f}" if other else ""


def report_claims(report: Report, results: Mapping[str, Mapping[str, Outcome]]) -> None:
    report.table("The papers' claims", [
        "Workload", "hints / global-lru, time", "n-chance / hints, server messages",
        "The same, beyond data", "open-volume / n-chance, time",
        "single-copy / best other, disk reads"], [
        [title, ratio(of["hints"].access_ms, of["global-lru"].access_ms),
         ratio(of["n-chance"].server_load, of["hints"].server_load),
         ratio(of["n-chance"].manager_load, of["hints"].manager_load),
         ratio(of["open-volume"].access_ms, of["n-chance"].access_ms),
         ratio(of["single-copy"].disk,
               min(of[name].disk for name in POLICIES if name != "single-copy"))]
        for title, of in results.items()])


def chart_times(report: Report, results: Mapping[str, Mapping[str, Outcome]]) -> None:
    names = [*POLICIES, *BASELINES]
    colours = ["gray30", "#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "gray60", "gray80"]
    report.plot("Mean read time", 340, [
        "$rows << END", *(f'"{title}" ' + " ".join(str(of[name].access_ms) for name in names)
                          for title, of in results.items()), "END",
        "set style data histogram", "set style fill solid", "set key outside", "set ylabel 'ms'",
        "set yrange [0:]", "set xtics scale 0", f"set xrange [-0.5:{len(results) - 0.4}]",
        "plot " + ", ".join(f"$rows using {2 + at}:xtic(1) title {quoted(name)} lc '{colours[at]}'"
                            for at, name in enumerate(names))])


def report_sizes(setup: Setup, report: Report) -> None:
    """Half of the clients are busy, and the volume grows with their number."""
    results = {size: measure(setup, POLICIES, size, SIZES_CACHE_MIB, "shared") for size in SIZES}
    loads = {size: [each.server_load * size / 2 / 1000 for each in of.values()]
             for size, of in results.items()}
    report.table("Server messages while each busy client reads one block; mean read time in ms",
                 ["Clients", *POLICIES], [
                     [str(size), *(f"{number(load)}; {each.access_ms:.2f}"
                                   for load, each in zip(loads[size], of.values()))]
                     for size, of in results.items()])
    report.plot("Server load", 340, [
        "$rows << END", *(" ".join(map(str, [size, *row])) for size, row in loads.items()), "END",
        "set logscale xy", "set key outside", "set xlabel 'Clients'",
        f"set xtics ({', '.join(map(str, SIZES))})", f"set xrange [3:{SIZES[-1] * 1.3}]",
        "set ylabel 'Messages for one read by each busy client'",
        "plot " + ", ".join(f"$rows using 1:{2 + at} with linespoints title {quoted(name)}"
                            for at, name in enumerate(POLICIES))])


def bench(setup: Setup, report: Report, trace: Optional[Path]) -> None:
    runs: dict[str, list[object]] = {title: [name] for name, title in WORKLOADS.items()}
    if trace:
        runs["Trace"] = ["trace", trace]
    results = {}
    for title, workload in runs.items():
        results[title] = measure(setup, [*POLICIES, *BASELINES], CLIENTS, CACHE_MIB, *workload)
        report.table(title, [
            "Policy", "Local, %", "Peer", "Server", "Disk", "Mean read, ms", "Messages a lookup",
            "Messages a miss", "Server messages in 1,000 reads", "Beyond data"],
            [[name, *outcome.cells()] for name, outcome in results[title].items()])
    report_claims(report, results)
    chart_times(report, results)
    report_sizes(setup, report)
