"""Compares the disk cache's hit ratio on a block trace with that of a model of LRU."""

from collections import OrderedDict
from dataclasses import dataclass, replace
from pathlib import Path

from ..report import Report, number, outcome, percent
from ..scene import MIB, BenchError, Scene, Setup, run
from . import cluster
from .cluster import BLOCK
from .store_log import blocks_of, blocks_read, logged_store

DISK_CACHE_MIN = 16 * MIB


@dataclass(frozen=True)
class Request:
    is_read: bool
    blocks: range


def load(setup: Setup, trace: Path) -> list[Request]:
    lines = run(setup.program("bench/replay"), "--list", str(trace)).splitlines()
    return [Request(kind == "read", blocks_of(int(offset), int(length)))
            for kind, offset, length in map(str.split, lines)]


def lru_misses(requests: list[Request], size: int) -> int:
    """Of reads. A write brings its blocks in for free, even if it covers only part of them."""
    cached: OrderedDict[int, None] = OrderedDict()
    misses = 0
    for request in requests:
        for block in request.blocks:
            misses += request.is_read and block not in cached
            cached[block] = None
            cached.move_to_end(block)
            if len(cached) > size // BLOCK:
                cached.popitem(last=False)
    return misses


def defer_misses(setup: Setup, replay_arguments: list[str], volume: int,
                 size: int) -> tuple[int, str]:
    """Returns the blocks fetched from the server, read-ahead included, and details."""
    with Scene(setup) as scene:
        store = logged_store(scene, "memory", str(volume))
        uri = cluster.start(scene, replace(cluster.ALONE, disk_cache=size), store)
        run(setup.program("bench/replay"), *replay_arguments, uri)
        node = cluster.status(scene, "a")
        return node["read_server_blocks"], (
            f"the store read {len(blocks_read(scene)):,}; the disk cache served "
            f"{node['read_disk_cache_blocks']:,}, skipped {node['disk_cache_skipped_blocks']:,}")


def bench(setup: Setup, report: Report, trace: Path) -> None:
    requests = load(setup, trace)
    touched = {block for request in requests for block in request.blocks}
    read_count = sum(len(request.blocks) for request in requests if request.is_read)
    if not read_count:
        raise BenchError(f"{trace} has no reads, so it has no hit ratio")
    size = max(DISK_CACHE_MIN, round(len(touched) * BLOCK / 10 / MIB) * MIB)
    volume = (max(touched) * BLOCK // MIB + 1) * MIB
    others = cluster.ALONE.cache + cluster.ALONE.log * 5 // 8  # dirty data may fill that much

    def row(name: str, size: int, misses: int, *rest: str) -> list[str]:
        return [name, number(size / MIB), f"{misses:,}", percent(1 - misses / read_count), *rest]

    misses, details = defer_misses(setup, ["--short-reads", str(trace)], volume, size)
    rows = [row("Defer, without read-ahead", size + others, misses, "", details)]
    for name, lru_size in ("the disk cache", size), ("the disk cache, RAM and log", size + others):
        lru = lru_misses(requests, lru_size)
        rows.append(row(f"LRU as large as {name}", lru_size, lru, outcome(misses <= lru), ""))
    misses, details = defer_misses(setup, [str(trace)], volume, size)
    rows.append(row("Defer, with read-ahead", size + others, misses, "", details))
    report.table(f"Hit ratio of {read_count:,} blocks read, on a trace that touches "
                 f"{number(len(touched) * BLOCK / MIB)} MiB",
                 ["Cache", "MiB", "Blocks fetched", "Hit ratio", "Defer is no worse", "Details"],
                 rows)
