"""Compares Defer over RBD with plain RBD, and measures failover time and idle cost on Ceph."""

import itertools
import os
import signal
import statistics
import subprocess
import time
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Callable, Iterator

from .measure import Samples, fio
from .report import Report, number
from .scene import MIB, BenchError, Scene, Setup, run
from .sides import Defer, nbdsrv
from .speed import DISK, FLUSH, FULL, MEMORY, READ, SMALL, WRITE, Results

PLAIN, UNCACHED = "plain RBD", "plain RBD, cache off"
IMAGE_NUMBERS = itertools.count()


@contextmanager
def cluster(setup: Setup, store: str) -> Iterator[None]:
    """Runs a scratch Ceph cluster. Programs started in the context find it by CEPH_CONF."""
    script = Path(__file__).parent.parent / "scripts/with-ceph"
    with subprocess.Popen([script, "--store", store, "sh", "-c", 'echo "$CEPH_CONF"; cat'],
                          env={**os.environ, "TMPDIR": str(setup.folder)}, text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout
        os.environ["CEPH_CONF"] = process.stdout.readline().strip()
        try:
            if not os.environ["CEPH_CONF"]:
                raise BenchError("Ceph did not start")
            yield
        finally:
            del os.environ["CEPH_CONF"]


def new_image(size: str) -> str:
    name = f"rbd/image{next(IMAGE_NUMBERS)}"
    run("rbd", "create", "--size", size, name)
    return f"rbd:{name}"


def uncached(_: Scene, image: str) -> str:
    run("rbd", "config", "image", "set", image.removeprefix("rbd:"), "rbd_cache", "false")
    return image


def over(defer: Defer) -> Callable[[Scene, str], str]:
    def start(scene: Scene, image: str) -> str:
        defer.configure(scene, image)
        return defer.start(scene)
    return start


SIDES: dict[str, Callable[[Scene, str], str]] = {
    PLAIN: lambda _, image: image,
    UNCACHED: uncached,
    "nbdsrv": nbdsrv,
    DISK: over(Defer()),
    MEMORY: over(Defer(flush="memory")),
    SMALL: over(Defer(cache=32 * MIB, log=32 * MIB)),
}
CACHED = [PLAIN, UNCACHED, "nbdsrv", DISK, MEMORY]
WORKS = [replace(READ, sides=CACHED), replace(FLUSH, sides=CACHED), replace(WRITE, sides=CACHED),
         replace(FULL, sides=[PLAIN, UNCACHED, SMALL],
                 options=FULL.options.replace("--size=1G", "--size=256M"),
                 before=FULL.before.replace("--size=1G", "--size=256M"))]


def measure_side(setup: Setup, side: str, results: Results) -> None:
    """Writes the whole image first, so that no side pays for creating its objects."""
    image = new_image("256M")
    with Scene(setup) as scene:
        fio(scene, image, "--rw=write --bs=4M --iodepth=4 --end_fsync=1")
        target = SIDES[side](scene, image)
        for work in WORKS:
            if side in work.sides:
                results[work.title][side].rounds.append(work.measure(scene, target))


def compare(setup: Setup, report: Report, store: str) -> None:
    results: Results = defaultdict(lambda: defaultdict(Samples))
    for _ in range(setup.rounds):
        with cluster(setup, store):
            for side in SIDES:
                measure_side(setup, side, results)
    for work in WORKS:
        report.compare(f"{work.title}, on {store}", results[work.title])
    rows = []
    for title, sides in results.items():
        best = max(sides.pop(PLAIN).median(), sides.pop(UNCACHED).median())
        rows += [[title, side, f"{each.median() / best:.2f}"] for side, each in sides.items()]
    report.table(f"Against the faster plain RBD, on {store}", ["Work", "Side", "Ratio"], rows)


def failover_seconds(setup: Setup, lease_s: int, stop: signal.Signals) -> float:
    """Returns the time from the signal until a client has read an uncached block."""
    defer = Defer(servers="st", log=64 * MIB, settings=f'lease = "{lease_s}s";')
    with Scene(setup) as scene:
        uri = over(defer)(scene, new_image("256M"))
        scene.start("load", "fio", "--name=load", "--ioengine=nbd", f"--uri={uri}", "--thread",
                    "--rw=randwrite", "--size=128M", "--rate_iops=2000", "--time_based",
                    "--runtime=100", measured=False)
        time.sleep(1 + lease_s * (os.urandom(1)[0] / 1024))  # anywhere between two heartbeats
        primary = next(name for name in defer.servers
                       if "serving it" in Path(scene.path(f"{name}.out")).read_text())
        start = time.monotonic()
        scene.processes[primary].send_signal(stop)
        while stop == signal.SIGTERM and scene.processes[primary].poll() is None:
            time.sleep(0.001)
        run("qemu-io", "-r", "-f", "raw", "-c", "read 200M 4k", uri)
        if scene.processes["load"].poll() is not None:
            raise BenchError(f"the load has failed:\n{Path(scene.path('load.out')).read_text()}")
        return time.monotonic() - start


def failovers(setup: Setup, report: Report) -> None:
    def cell(lease_s: int, stop: signal.Signals) -> str:
        times = [failover_seconds(setup, lease_s, stop) for _ in range(setup.rounds)]
        return f"{statistics.median(times):.2f} ({min(times):.2f}–{max(times):.2f})"

    stops = [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM]
    report.table("Failover, s (least–most)", ["Lease", *(stop.name for stop in stops)],
                 [[f"{lease_s} s", *(cell(lease_s, stop) for stop in stops)] for lease_s in (1, 5)])


def cost_row(setup: Setup, volume_count: int, client_count: int) -> list[str]:
    defer = Defer(clients="abcdefghijklmnop"[:client_count], cache=8 * MIB, server_cache=8 * MIB,
                  log=16 * MIB)
    with Scene(setup) as scene:
        defer.configure(scene, *(new_image("1G") for _ in range(volume_count)))
        defer.start(scene)
        scene.measured = {"s"}
        pid = scene.processes["s"].pid
        return [str(volume_count), str(client_count), number(scene.peak_rss_bytes() / MIB),
                *(str(len(os.listdir(f"/proc/{pid}/{name}"))) for name in ("task", "fd")),
                f"{scene.idle_percent(5 * setup.seconds):.2f}"]


def bench(setup: Setup, report: Report) -> None:
    report.write(f"One OSD on this host: {run('ceph', '--version').split(' (')[0]}.")
    for store in ("bluestore", "memstore"):
        compare(setup, report, store)
    with cluster(setup, "memstore"):
        failovers(setup, report)
        report.table("An idle server with volumes on Ceph",
                     ["Volumes", "Clients", "RSS, MiB", "Threads", "Descriptors", "% of a core"],
                     [cost_row(setup, *counts) for counts in ((1, 2), (16, 2), (16, 16))])
