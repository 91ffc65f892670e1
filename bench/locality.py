"""
Repeats the original DEFER experiments: a load with temporal and spatial locality, at depth 1, under
each logging mode and write-through. One parameter is swept at a time.
"""

import random
from collections import defaultdict, deque
from dataclasses import dataclass, replace
from pathlib import Path

from .measure import Sample, Samples, fio, replay
from .report import Report
from .scene import KIB, MIB, Scene, Setup
from .sides import Defer, blank_image

REQUESTS_PER_SECOND = 300  # about what write-through achieves
HISTORY = 64
CORRELATION = 0.75


@dataclass(frozen=True)
class Point:
    working_set: int = 64 * MIB
    client_cache: int = 32 * MIB
    server_cache: int = 16 * MIB
    write_size: int = 4 * KIB


# Title, the field of `Point`, its unit, and its values in that unit.
SWEEPS: list[tuple[str, str, int, str, list[float]]] = [
    ("Working set", "working_set", MIB, "MiB", [16, 64, 256]),
    ("Client cache", "client_cache", MIB, "MiB", [8, 32, 128]),
    ("Server cache", "server_cache", MIB, "MiB", [4, 16, 128]),
    ("Write size", "write_size", KIB, "KiB", [0.5, 4, 64]),
]
# Without cooperation, so that the idle peer's RAM does not hide the sizes of the caches.
BASE = Defer(log=128 * MIB, settings='cooperation = "none";')
MODES = {
    **{f"{logging} logging": replace(BASE, logging=logging)
       for logging in ("peer", "client", "server")},
    "write-through": replace(BASE, clients="a"),
}


def make_trace(point: Point, count: int) -> str:
    """
    Half of the requests are 4 KiB reads, and half are writes. With probability CORRELATION, a
    request starts where one of the last HISTORY requests started or ended. Otherwise it starts
    anywhere in the working set.
    """
    chance = random.Random(1)
    history: deque[tuple[int, int]] = deque(maxlen=HISTORY)
    lines = []
    for _ in range(count):
        is_read = chance.random() < 0.5
        length = 4 * KIB if is_read else point.write_size
        if history and chance.random() < CORRELATION:
            offset = chance.choice(chance.choice(history))
        else:
            offset = chance.randrange(0, point.working_set, 4 * KIB)
        offset = min(offset, point.working_set - length)
        history.append((offset, offset + length))
        lines.append(f"0 0 {offset} {length} {int(is_read)}\n")
    return "".join(lines)


def measure(setup: Setup, point: Point, mode: Defer) -> Sample:
    with Scene(setup) as scene:
        trace = Path(scene.path("trace"))
        trace.write_text(make_trace(point, round(setup.seconds * REQUESTS_PER_SECOND)))
        cluster = replace(mode, cache=point.client_cache, server_cache=point.server_cache)
        uri = cluster(scene, blank_image(scene, point.working_set))
        fio(scene, uri, "--rw=randread --bs=256k --iodepth=16")  # fills the caches
        return replay(scene, uri, str(trace))


def bench(setup: Setup, report: Report) -> None:
    points = {(title, value): replace(Point(), **{field: round(value * unit)})
              for title, field, unit, _, values in SWEEPS for value in values}
    results: dict[tuple[Point, str], Samples] = defaultdict(Samples)
    for _ in range(setup.rounds):
        for point in dict.fromkeys(points.values()):
            for name, mode in MODES.items():
                results[point, name].rounds.append(measure(setup, point, mode))
    for title, _, _, unit_name, values in SWEEPS:
        report.sweep(title, unit_name, {
            name: {value: results[points[title, value], name] for value in values}
            for name in MODES})
