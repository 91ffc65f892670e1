"""Runs pgbench on a database that is four times `cache`."""

import os
import pwd
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Iterator

from ..measure import Sample, Samples
from ..report import Report, with_spread
from ..scene import GIB, MIB, BenchError, Scene, Setup, run
from ..sides import slow_store
from . import cluster, mounts
from .page_cache import dropping

WITH, WITHOUT = "Defer with a disk cache", "Defer without"
STORE, LOCAL = "slow store", "local disk"
WORKS = {"Read-only": "select-only", "Read-write": "tpcb-like"}
USER = "nobody"  # PostgreSQL refuses to run as root
UNIT_BYTES = 15 * MIB  # of the database, for each unit of pgbench's scale
IMAGE_BYTES = GIB
CLIENTS = 8


def find_programs() -> Path | None:
    """Debian keeps them off the PATH."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True),
             shutil.which("initdb")]
    return Path(found[0]).resolve().parent if found[0] else None


def cache_bytes(setup: Setup) -> int:
    return setup.scaled(64 * MIB, cluster.SMALLEST.cache)


def as_user(*command: str) -> list[str]:
    user = pwd.getpwnam(USER)
    return ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups",
            "--pdeathsig", "KILL", *command]


def make_user_folder(scene: Scene, name: str) -> Path:
    for folder in scene.setup.folder, scene.folder:
        folder.chmod(0o711)
    os.mkdir(scene.path(name), 0o700)
    shutil.chown(scene.path(name), USER)
    return scene.folder / name


@dataclass(frozen=True)
class Database:
    scene: Scene
    programs: Path
    data: Path

    def client(self, program: str, *options: str) -> list[str]:
        return [str(self.programs / program), "-h", self.scene.path("pg"), "-p", "5432", "-U", USER,
                *options]

    @contextmanager
    def running(self) -> Iterator["Database"]:
        """It listens only on a socket, in a folder that other users cannot enter."""
        self.scene.start("postgres", *as_user(
            str(self.programs / "postgres"), "-D", str(self.data), "-p", "5432", "-k",
            str(make_user_folder(self.scene, "pg")), "--listen_addresses=", "--autovacuum=off",
            f"--shared_buffers={cache_bytes(self.scene.setup) // 4 // 1024}kB",
            "--max_wal_size=256MB"))
        try:
            self.scene.wait(lambda: subprocess.run(self.client("pg_isready", "-d", "postgres"),
                                                   capture_output=True).returncode == 0)
            yield self
        finally:
            self.scene.kill("postgres", how=signal.SIGINT)  # its fast shutdown

    def pgbench(self, script: str, seconds: float) -> Sample:
        tables = [path for path in self.data.glob("base/*/*") if path.stat().st_size >= MIB]
        with dropping(tables):
            output = run(*self.client(
                "pgbench", "--no-vacuum", "--protocol=prepared", f"--builtin={script}",
                f"--client={CLIENTS}", f"--time={max(1, round(seconds))}", "postgres"))
        if "a" in self.scene.processes:  # or the destage would slow the next side
            run(*cluster.deferctl(self.scene, "drain"))
        rate = re.search(r"^tps = ([\d.]+)", output, re.MULTILINE)
        if not rate:
            raise BenchError(f"pgbench printed no rate:\n{output}")
        return Sample(float(rate[1]), 0, 0, 0)


def make_image(scene: Scene, programs: Path) -> str:
    """A file system with the database in its folder `data`."""
    root, image = make_user_folder(scene, "root"), scene.path("image")
    run(*as_user(str(programs / "initdb"), "--no-sync", "--no-locale", "--auth=trust",
                 str(root / "data")))
    with Database(scene, programs, root / "data").running() as database:
        run(*database.client("pgbench", "--initialize", "--quiet", "--init-steps=dtGvp",
                             f"--scale={round(4 * cache_bytes(scene.setup) / UNIT_BYTES)}",
                             "postgres"))
    run("mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d",
        str(root), image, f"{IMAGE_BYTES // MIB}M")
    shutil.rmtree(root)
    return image


@contextmanager
def database_on(setup: Setup, side: str, programs: Path, original: str) -> Iterator[Database]:
    with Scene(setup) as scene:
        image, cache = scene.path("image"), cache_bytes(setup)
        run("cp", "--reflink=never", original, image)
        run("sync", image)
        if side == LOCAL:
            attached = mounts.loop_device(image)
        elif side == STORE:
            slow_store(scene, image)
            attached = mounts.nbd_device(scene, "store")
        else:
            cluster.start(scene, replace(cluster.ALONE, cache=cache, log=4 * cache,
                                         disk_cache=IMAGE_BYTES if side == WITH else 0),
                          slow_store(scene, image))
            if side == WITH:
                cluster.warm(scene)
            attached = mounts.nbd_device(scene, "a")
        with attached as device, mounts.mounted(scene, device) as folder:
            with Database(scene, programs, folder / "data").running() as database:
                yield database


def measure(setup: Setup, programs: Path) -> dict[str, dict[str, Samples]]:
    """By side and work. The databases take turns."""
    results = {side: {work: Samples() for work in WORKS} for side in (WITH, WITHOUT, STORE, LOCAL)}
    seconds = 2 * setup.seconds
    with Scene(setup) as scene, ExitStack() as stack:
        image = make_image(scene, programs)
        databases = {side: stack.enter_context(database_on(setup, side, programs, image))
                     for side in results}
        for database in databases.values():
            database.pgbench("select-only", seconds)  # fills RAM
        for work, script in WORKS.items():
            for _ in range(setup.rounds):
                for side, database in databases.items():
                    results[side][work].rounds.append(database.pgbench(script, seconds))
    return results


def bench(setup: Setup, report: Report) -> None:
    programs = find_programs()
    obstacle = mounts.find_obstacle() if programs else "it needs PostgreSQL (`scripts/setup bench`)"
    if obstacle or not programs:
        report.write(f"**pgbench was NOT RUN: {obstacle}.**")
        print(f"bench: warning: the disk-postgres part was NOT RUN: {obstacle}", file=sys.stderr)
        return
    results = measure(setup, programs)
    report.table(
        f"pgbench with {CLIENTS} clients and a cache of {cache_bytes(setup) // MIB}M, through "
        f"{'/dev/nbd' if mounts.has_kernel_nbd() else 'nbdfuse and a loop device'}",
        ["Work", "Side", "Transactions a second (least–most)", "To the store", "To the local disk"],
        [[work, side, with_spread(samples[work]),
          *(f"{samples[work].median() / results[base][work].median():.2f}"
            for base in (STORE, LOCAL))] for work in WORKS for side, samples in results.items()])
