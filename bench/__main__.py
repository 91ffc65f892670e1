"""The command line."""

import argparse
import fnmatch
import os
import platform
import re
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from . import ceph, growth, limits, locality, policies, speed, tls, traces
from .disk_cache import footprint, hit_ratio, hit_speed, postgres, warm_start
from .report import Report
from .scene import BenchError, Setup, run

DISK_PARTS = ["disk-speed", "disk-warm", "disk-size", "disk-trace", "disk-postgres"]
PARTS = ["speed", "tls", "limits", "locality", "growth", "trace", "policies", *DISK_PARTS, "ceph"]
TOOLS = ["fio", "nbdkit", "qemu-nbd", "qemu-io", "nbd-server", "nbdinfo", "nbdcopy", "gnuplot",
         "setpriv"]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m bench", description="Defer's benchmarks.")
    parser.add_argument("parts", nargs="*", metavar="PART",
                        help=f"of {', '.join(PARTS)} (all); disk-cache is all of disk-*")
    parser.add_argument("--trace", type=Path, help="a block trace, without which none is replayed")
    parser.add_argument("--only", action="append", metavar="PATTERN",
                        help="of speed and disk-speed, only 'WORK: SIDE' that match, as in "
                             "'*FLUSH*'")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each side (3)")
    parser.add_argument("--seconds", type=float, default=2, help="of each load (2)")
    parser.add_argument("--scale", type=float, default=1,
                        help="shrinks the data of disk-*, except the trace, to this share (1)")
    parser.add_argument("--dir", type=Path, default=os.environ.get("TMPDIR", "/var/tmp"),
                        help="for images and logs, up to 24 GiB ($TMPDIR or /var/tmp)")
    parser.add_argument("--build", type=Path, default="build", help="the build folder (build)")
    parser.add_argument("--out", type=Path, help="for the report and charts (BUILD/report)")
    options = parser.parse_args()
    if not set(options.parts) <= {*PARTS, "disk-cache"}:
        parser.error(f"the parts are {', '.join(PARTS)} and disk-cache")
    if options.rounds < 1 or not options.seconds >= 0.01:
        parser.error("--rounds and --seconds must be positive")
    if not 0 < options.scale <= 1:
        parser.error("--scale must be above 0, and at most 1")
    if {"trace", "disk-trace"} & set(options.parts) and not options.trace:
        parser.error("the trace and disk-trace parts need --trace")
    if not re.fullmatch(r"[\w./+-]{1,60}", str(options.dir.resolve()), re.ASCII):
        parser.error("--dir holds sockets that go into URIs, so it needs a short, plain path")
    if "disk-cache" in options.parts:
        options.parts += DISK_PARTS
    options.parts = options.parts or PARTS
    return options


def describe(setup: Setup) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    file_system = run("findmnt", "-no", "FSTYPE", "-T", str(setup.folder)).split()[-1]
    return (f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
            f"Linux {platform.release()}, {file_system}. "
            f"Medians of {setup.rounds} rounds of {setup.seconds:g} s." +
            (f" Sizes are scaled by {setup.scale:g}, so the disk cache's targets do not apply."
             if setup.scale < 1 else ""))


def run_parts(options: argparse.Namespace, folder: Path) -> None:
    def is_wanted(name: str) -> bool:
        return any(fnmatch.fnmatch(name, pattern) for pattern in options.only or ["*"])

    setup = Setup(options.build.resolve(), folder, options.rounds, options.seconds, options.scale)
    missing = [tool for tool in TOOLS if not shutil.which(tool)]
    if missing:
        raise BenchError(f"it needs {', '.join(missing)}; run `scripts/setup bench`")
    if "ceph" in options.parts and not shutil.which("ceph-osd"):
        raise BenchError("the ceph part needs Ceph's daemons; run `scripts/setup ceph`")
    if options.trace:  # reject a bad trace before the other parts run
        run(setup.program("bench/replay"), str(options.trace))
    report = Report(options.out or setup.build / "report")
    report.write(describe(setup))
    if "speed" in options.parts:
        speed.bench(setup, report, is_wanted)
    if "tls" in options.parts:
        tls.bench(setup, report)
    if "limits" in options.parts:
        limits.bench(setup, report)
    if "locality" in options.parts:
        locality.bench(setup, report)
    if "growth" in options.parts:
        growth.bench(setup, report)
    if "trace" in options.parts and options.trace:
        traces.bench(setup, report, options.trace)
    if "policies" in options.parts:
        policies.bench(setup, report, options.trace)
    if "disk-speed" in options.parts:
        hit_speed.bench(setup, report, is_wanted)
    if "disk-warm" in options.parts:
        warm_start.bench(setup, report)
    if "disk-size" in options.parts:
        footprint.bench(setup, report)
    if "disk-trace" in options.parts and options.trace:
        hit_ratio.bench(setup, report, options.trace)
    if "disk-postgres" in options.parts:
        postgres.bench(setup, report)
    if "ceph" in options.parts:
        ceph.bench(setup, report)
    print(f"The report and its charts are in {report.folder}.")


def main() -> int:
    options = parse()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="defer-bench-", dir=options.dir) as folder:
            run_parts(options, Path(folder).resolve())
    except (BenchError, OSError) as error:
        print(f"bench: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
