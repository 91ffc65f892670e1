"""Starts a cluster with a disk cache, and asks it what it has done."""

import json
import subprocess
from dataclasses import replace
from typing import Any

from ..scene import MIB, BenchError, Scene, run
from ..sides import Defer

BLOCK = 4096
# The smallest sizes that a config may have, so that RAM hides little of what the disk cache does.
SMALLEST = Defer(cache=4 * MIB, server_cache=4 * MIB, log=16 * MIB,
                 volume_settings="exclusive_backing = true;")
ALONE = replace(SMALLEST, settings='cooperation = "none";')


def pattern(size: int) -> list[str]:
    """nbdkit's arguments for a writable store that has data everywhere, and needs no space."""
    # The cow filter would report each of its blocks as an extent, and so slow `cache warm` down.
    return ["--filter=noextents", "--filter=cow", "pattern", str(size)]


def deferctl(scene: Scene, *arguments: str) -> list[str]:
    return [scene.setup.program("bin/deferctl"), "-c", scene.path("defer.conf"), *arguments]


def status(scene: Scene, name: str) -> dict[str, Any]:
    """One node's fields and counters. A node that is down has few of them."""
    result = subprocess.run(deferctl(scene, "status", "--json"), capture_output=True, text=True)
    if not result.stdout:
        raise BenchError(f"deferctl status failed:\n{result.stderr}")
    node = next(node for node in json.loads(result.stdout)["nodes"] if node["name"] == name)
    return {**node, **(node.get("counters") or {})}


def has_loaded(scene: Scene, name: str) -> bool:
    return status(scene, name).get("disk_cache_state") == "ok"


def start(scene: Scene, cluster: Defer, store: str) -> str:
    """Returns the first client's URI, once the disk caches are ready."""
    cluster.configure(scene, store)
    uri = cluster.start(scene)
    if cluster.disk_cache:
        scene.wait(lambda: all(has_loaded(scene, name) for name in cluster.disk_cache_clients))
    return uri


def warm(scene: Scene) -> None:
    run(*deferctl(scene, "cache", "warm", "-n", "a", "vol"))
