"""Measures what a full disk cache of 20G costs: RAM, start-up time and writes to its disk."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Callable

from ..measure import fio
from ..report import Report, number, outcome, percent
from ..scene import GIB, KIB, MIB, BenchError, Scene, Setup, proc_number
from ..sides import Defer, nbdkit
from . import cluster

DEFER = replace(cluster.ALONE, cache=16 * MIB)


def start(scene: Scene, defer: Defer, size: int) -> int:
    """Returns the client's process id."""
    cluster.start(scene, defer, nbdkit(scene, "store", *cluster.pattern(2 * size)))
    return scene.processes["a"].pid


def read_new_blocks(scene: Scene, size: int) -> None:
    """The reads are random, because a scan evicts nothing."""
    fio(scene, scene.uri("a"), f"--rw=randread --bs=128k --iodepth=4 --offset={size} "
                               f"--io_size={max(size // 10, 4 * DEFER.cache)}")


def peak_rss_without(setup: Setup, size: int) -> int:
    with Scene(setup) as scene:
        pid = start(scene, DEFER, size)
        read_new_blocks(scene, size)
        return proc_number(pid, "status", "VmHWM") * KIB


def restart_rows(scene: Scene, defer: Defer, how: signal.Signals) -> list[list[str]]:
    def seconds_until(condition: Callable[[], bool]) -> float:
        scene.wait(condition)
        return time.monotonic() - since

    def reads() -> bool:
        command = ["qemu-io", "-r", "-f", "raw", "-c", f"read {defer.disk_cache // 2} 4k",
                   scene.uri("a")]
        return subprocess.run(command, capture_output=True).returncode == 0

    scene.kill("a", how=how)
    since = time.monotonic()
    defer.launch(scene, "a")
    with ThreadPoolExecutor() as pool:
        loaded = pool.submit(seconds_until, lambda: cluster.has_loaded(scene, "a"))
        read_s = seconds_until(reads)
    return [[f"First read after {how.name}", f"{read_s:.2f} s", "1 s", outcome(read_s <= 1), ""],
            [f"Index loaded after {how.name}", f"{loaded.result():.2f} s", "", "",
             f"{percent(used_share(scene))} full"]]


def used_share(scene: Scene) -> float:
    node = cluster.status(scene, "a")
    return float(node["disk_cache_used_bytes"] / node["disk_cache_capacity_bytes"])


def fill_rows(scene: Scene, defer: Defer, base_rss: int) -> list[list[str]]:
    size = defer.disk_cache
    pid = start(scene, defer, size)
    log_bytes = proc_number(pid, "io", "write_bytes")
    cluster.warm(scene)
    read_new_blocks(scene, size)
    node = cluster.status(scene, "a")
    admitted = node["disk_cache_admitted_bytes"]
    if admitted <= node["disk_cache_capacity_bytes"] or node["disk_cache_errors"]:
        raise BenchError(f"the disk cache did not fill and wrap without errors: {node}")
    written = {"Defer's counter": node["disk_cache_written_bytes"],
               "/proc/PID/io": proc_number(pid, "io", "write_bytes") - log_bytes}
    rss = proc_number(pid, "status", "VmHWM") * KIB
    share = (rss - base_rss) / size
    return [["Extra RSS, of disk_cache_size", percent(share), "0.3%", outcome(share <= 0.003),
             f"{number(rss / MIB)} MiB against {number(base_rss / MIB)}; "
             f"{percent(used_share(scene))} full"],
            *([f"Bytes written for each admitted, by {source}", f"{count / admitted:.3f}", "1.2",
               outcome(count <= 1.2 * admitted), f"{number(admitted / GIB)} GiB admitted"]
              for source, count in written.items())]


def bench(setup: Setup, report: Report) -> None:
    """One round, as filling takes a minute or more."""
    size = setup.scaled(20 * GIB, 64 * MIB)
    if shutil.disk_usage(setup.folder).free < size + GIB:
        raise BenchError(f"the disk-size part needs {number(size / GIB + 1)} GiB of free space; "
                         "choose another --dir, or a smaller --scale")
    defer = replace(DEFER, disk_cache=size)
    base_rss = peak_rss_without(setup, size)
    # The file has no name, so even a SIGKILL of this process frees its space.
    with tempfile.TemporaryFile(dir=setup.folder) as file, Scene(setup) as scene:
        os.symlink(f"/proc/{os.getpid()}/fd/{file.fileno()}", scene.path("a.cache"))
        rows = fill_rows(scene, defer, base_rss)
        for how in signal.SIGKILL, signal.SIGTERM:
            rows += restart_rows(scene, defer, how)
    report.table(f"A full disk cache of {number(size / GIB)} GiB",
                 ["Figure", "Measured", "At most", "", "Details"], rows)
