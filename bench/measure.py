"""Measures one load on one side (a system under test), with fio or the trace replayer."""

import json
import statistics
import subprocess
from dataclasses import dataclass, field
from typing import Any

from .scene import BenchError, Scene


@dataclass(frozen=True)
class Sample:
    rate: float  # requests a second
    p99_us: float
    cpu_us: float  # for each request, in the side's own processes
    rss_bytes: int  # their peaks, summed


@dataclass
class Samples:
    """One side's samples of one workload, one for each round."""

    rounds: list[Sample] = field(default_factory=list)

    def values(self, figure: str = "rate") -> list[float]:
        return [getattr(sample, figure) for sample in self.rounds]

    def median(self, figure: str = "rate") -> float:
        return statistics.median(self.values(figure))


def watch(scene: Scene, command: list[str]) -> tuple[Any, float, int]:
    """Returns the command's JSON, and the side's CPU seconds and peak RSS meanwhile."""
    cpu_before, rss_bytes = scene.cpu_seconds(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                          text=True) as load:
        while True:
            # Sample during the load, because nbd-server's child exits with the connection.
            rss_bytes = max(rss_bytes, scene.peak_rss_bytes())
            try:
                output, errors = load.communicate(timeout=0.5)
                break
            except subprocess.TimeoutExpired:
                continue
    if load.returncode != 0:
        raise BenchError(f"{' '.join(command)} failed:\n{errors}{output}")
    return (json.loads(output[output.index("{"):]), scene.cpu_seconds() - cpu_before,
            max(rss_bytes, scene.peak_rss_bytes()))


def p99_us(latencies: Any) -> float:
    return float(latencies.get("percentile", {}).get("99.000000", 0)) / 1000


def fio(scene: Scene, target: str, options: str, seconds: float = 0) -> Sample:
    """`target` is a URI, rbd:POOL/IMAGE or a file. Without `seconds`, fio makes one pass."""
    command = ["fio", "--name=load", "--output-format=json", "--lat_percentiles=1",
               "--randrepeat=0", *options.split()]
    if target.startswith("nbd"):
        command += ["--ioengine=nbd", f"--uri={target}"]
    elif target.startswith("rbd:"):
        pool, image = target.removeprefix("rbd:").split("/")
        command += ["--ioengine=rbd", f"--pool={pool}", f"--rbdname={image}"]
    else:
        command += ["--ioengine=psync", "--direct=1", f"--filename={target}"]
    if seconds:
        command += ["--time_based", "--norandommap", f"--runtime={round(seconds * 1000)}ms"]
    report, cpu_seconds, rss_bytes = watch(scene, command)
    job = report["jobs"][0]
    kinds = [job["read"], job["write"]]
    return Sample(sum(kind["iops"] for kind in kinds),
                  max(p99_us(kind["lat_ns"]) for kind in kinds) + p99_us(job["sync"]["lat_ns"]),
                  cpu_seconds * 1e6 / sum(kind["total_ios"] for kind in kinds), rss_bytes)


def replay(scene: Scene, uri: str, trace: str) -> Sample:
    report, cpu_seconds, rss_bytes = watch(scene, [scene.setup.program("bench/replay"), trace, uri])
    return Sample(report["requests"] * 1e9 / report["total_ns"], report["p99_ns"] / 1000,
                  cpu_seconds * 1e6 / report["requests"], rss_bytes)
