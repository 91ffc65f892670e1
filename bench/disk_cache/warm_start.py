"""Measures how much of a second pass reaches the store, after a restart or on another host."""

import random
import signal
import time
from dataclasses import dataclass, replace
from pathlib import Path

from ..measure import fio
from ..report import Report, number, outcome, percent
from ..scene import GIB, MIB, BenchError, Scene, Setup
from . import cluster
from .cluster import BLOCK
from .store_log import blocks_read, logged_store

VOLUME = 2 * GIB  # more than the first pass can read


@dataclass(frozen=True)
class Case:
    title: str
    most: float  # the target; 0 stands for none
    restarted: str = ""
    how: signal.Signals = signal.SIGTERM
    reader: str = "a"  # of the second pass
    cooperation: str = "hints"
    first_pass_s: float = 5
    has_disk_cache: bool = True


CASES = [
    Case("After SIGTERM", 0.05, "a"),
    Case("After SIGTERM of all nodes", 0.05, "abs"),
    Case("After SIGKILL", 0.2, "a", signal.SIGKILL, first_pass_s=20),
    Case("On another host, hints", 0.1, reader="b"),
    Case("On another host, n-chance", 0.1, reader="b", cooperation="n-chance"),
    Case("After SIGTERM, with no disk cache", 0, "a", has_disk_cache=False),
]


def read_shuffled(scene: Scene, uri: str, blocks: set[int]) -> None:
    reads = [f"vol read {block * BLOCK} {BLOCK}"
             for block in random.sample(sorted(blocks), len(blocks))]
    Path(scene.path("iolog")).write_text(
        "\n".join(["fio version 2 iolog", "vol add", "vol open", *reads, "vol close", ""]))
    fio(scene, uri, f"--read_iolog={scene.path('iolog')} --iodepth=32")


def measure(setup: Setup, case: Case) -> list[str]:
    defer = replace(cluster.SMALLEST, settings=f'cooperation = "{case.cooperation}";',
                    disk_cache=VOLUME if case.has_disk_cache else 0, disk_cache_clients="ab")
    seconds = max(1, case.first_pass_s * setup.scale)
    with Scene(setup) as scene:
        uri = cluster.start(scene, defer, logged_store(
            scene, "--filter=delay", *cluster.pattern(VOLUME), "rdelay=4ms"))
        skipped = len(blocks_read(scene))
        scene.start("load", "fio", "--name=load", "--thread", "--ioengine=nbd", f"--uri={uri}",
                    "--rw=randread", "--bs=4k", "--iodepth=32", measured=False)
        scene.wait(lambda: len(blocks_read(scene)) > skipped)
        time.sleep(seconds)
        if case.how == signal.SIGKILL:
            scene.kill("a", "load")  # in mid-read, so that it has no idle moment to save anything
        else:
            scene.kill("load")
            for name in case.restarted:
                scene.kill(name, how=case.how)
        if case.restarted:
            defer.launch(scene, case.restarted)
            scene.wait(lambda: scene.answers("a"))
        first_pass = blocks_read(scene)[skipped:]
        blocks = set(first_pass)
        read_shuffled(scene, scene.uri(case.reader), blocks)
        share = (len(blocks_read(scene)) - skipped - len(first_pass)) / len(blocks)
        node = cluster.status(scene, case.reader)
    if sum(node[f"read_{tier}_blocks"] for tier in ("local", "peer", "server")) < 0.9 * len(blocks):
        raise BenchError(f"fio did not read all {len(blocks)} blocks of the second pass")
    return [case.title, number(seconds), number(len(blocks) * BLOCK / MIB),
            *(percent(node[f"read_{tier}_blocks"] / len(blocks))
              for tier in ("disk_cache", "peer", "server")), percent(share),
            *([percent(case.most), outcome(share <= case.most)] if case.most else ["", ""])]


def bench(setup: Setup, report: Report) -> None:
    """One round: these are counts, not speeds."""
    report.table("Where the blocks of a second pass come from",
                 ["Second pass", "First pass, s", "MiB", "Own disk cache", "Peer", "Server",
                  "Store, by its log", "At most", ""], [measure(setup, case) for case in CASES])
