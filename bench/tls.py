"""What TLS costs, on the links between nodes and towards NBD clients."""

import os
import secrets
import time
from collections import defaultdict
from pathlib import Path

from .measure import Sample, Samples
from .report import Report, with_spread
from .scene import GIB, KIB, Scene, Setup, free_ports, run
from .sides import Defer, full_image
from .speed import COLD_READ, FLUSH, READ, SUSTAINED, WRITE, Results

PLAIN, TLS = "Defer", "Defer with TLS"
COPIES = {"nbdcopy, reads of 4 KiB": 4 * KIB, "nbdcopy, reads of 256 KiB": 256 * KIB}


def write_key(scene: Scene, name: str, prefix: str = "") -> None:
    Path(scene.path(name)).write_text(f"{prefix}{secrets.token_hex(32)}\n")
    os.chmod(scene.path(name), 0o600)


def measure_links(setup: Setup, side: str, results: Results) -> None:
    with Scene(setup) as scene:
        write_key(scene, "key")
        uri = Defer(settings='key_file = "key";' if side == TLS else "")(scene)
        for work in COLD_READ, READ, FLUSH, WRITE, SUSTAINED:
            results[work.title][side].rounds.append(work.measure(scene, uri))


def measure_listener(setup: Setup, side: str, results: Results) -> None:
    """fio cannot be given a key, so nbdcopy reads the image from a server without clients."""
    with Scene(setup) as scene:
        write_key(scene, "psk", "bench:")
        uri, tls = scene.uri("s"), ""
        if side == TLS:
            uri = uri.replace("nbd+unix://", "nbds+unix://bench@")
            uri += f"&tls-psk-file={scene.path('psk')}"
            tls = 'tls = { psk_file = "psk"; };'
        Path(scene.path("defer.conf")).write_text(
            f'servers = ( {{ name = "s"; address = "127.0.0.1:{free_ports(1)[0]}"; '
            f'nbd = "unix:s.sock"; state_dir = "s"; {tls} }} );\n'
            f'volumes = ( {{ name = "vol"; backing = "{full_image(scene)}"; }} );\n')
        scene.start("s", setup.program("bin/nbdsrv"), "-c", "defer.conf")
        scene.wait(lambda: "started" in Path(scene.path("s.out")).read_text())
        for title, size in COPIES.items():
            cpu_before, since = scene.cpu_seconds(), time.monotonic()
            run("nbdcopy", "--connections=1", "--requests=32", f"--request-size={size}",
                "--no-extents", uri, "null:")
            count = 2 * GIB / size
            results[title][side].rounds.append(Sample(
                count / (time.monotonic() - since), 0,
                (scene.cpu_seconds() - cpu_before) * 1e6 / count, scene.peak_rss_bytes()))


def bench(setup: Setup, report: Report) -> None:
    results: Results = defaultdict(lambda: defaultdict(Samples))
    for _ in range(setup.rounds):
        for measure in measure_links, measure_listener:
            for side in PLAIN, TLS:
                measure(setup, side, results)
    report.table("The cost of TLS", ["Work", "TLS on", "IOPS without", "With", "Ratio",
                                     "CPU per I/O, ratio"], [
        [title, "NBD" if title in COPIES else "links", with_spread(sides[PLAIN]),
         with_spread(sides[TLS]), f"{sides[TLS].median() / sides[PLAIN].median():.2f}",
         f"{sides[TLS].median('cpu_us') / sides[PLAIN].median('cpu_us'):.2f}"]
        for title, sides in results.items()])
