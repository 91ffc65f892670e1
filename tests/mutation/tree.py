"""A copy of the source, in which a fault is built and tested."""

import os
import re
import shutil
import signal
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FAILURE = re.compile(r"((?:log )?seed \d+: .*)|\[FAIL\] (\S+):")


@dataclass(frozen=True)
class Edit:
    """Replaces the characters from `start` up to `end`."""

    path: str
    start: int
    end: int
    text: str


@dataclass(frozen=True)
class Stage:
    suite: str
    pattern: str
    first_seed: int = 1
    seed_count: int = 2000


def seeds(first: int, last: int) -> Stage:
    return Stage("sim", "seeds/*", first, last + 1 - first)


SCENARIOS = [Stage("sim", "!(seeds/*|replay/*)"), Stage("unit", "*")]


class Tree:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.seconds: dict[Stage, float] = {}
        shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns("build", ".tools", ".git"))
        if not self.build():
            raise SystemExit("the source does not build")

    def read(self, path: str) -> str:
        return (self.folder / path).read_text()

    def build(self) -> bool:
        command = ["make", "-s", f"-j{os.cpu_count()}", "CFLAGS=-O2", "WARNINGS=",
                   "build/tests/sim", "build/tests/unit"]
        return subprocess.run(command, cwd=self.folder, capture_output=True).returncode == 0

    def run(self, stage: Stage) -> str | None:
        """Returns the first failure. A stage that takes far too long has failed too."""
        environment = {**os.environ, "SIM_FIRST": str(stage.first_seed),
                       "SIM_SEEDS": str(stage.seed_count)}
        began = time.monotonic()
        with subprocess.Popen([f"build/tests/{stage.suite}", "--filter", stage.pattern],
                              cwd=self.folder, env=environment, stderr=subprocess.PIPE, text=True,
                              errors="replace", start_new_session=True) as process:
            timer = threading.Timer(10 + 4 * self.seconds.get(stage, 600), stop, [process.pid])
            timer.start()
            assert process.stderr
            try:
                if found := next(filter(None, map(FAILURE.search, process.stderr)), None):
                    return found[1] or found[2]
                process.wait()
            finally:
                timer.cancel()
                stop(process.pid)
        self.seconds.setdefault(stage, time.monotonic() - began)
        return None if process.returncode == 0 else "a test never ends"

    def expect_no_failure(self, stages: list[Stage]) -> None:
        for stage in stages:
            if failure := self.run(stage):
                raise SystemExit(f"this fails without a fault: {failure}")

    def try_edits(self, edits: list[Edit], stages: list[Stage]) -> tuple[bool, str | None]:
        """Returns whether the edited source builds, and its first failure."""
        originals = {edit.path: self.read(edit.path) for edit in edits}
        try:
            for edit in sorted(edits, key=lambda edit: -edit.start):
                text = self.read(edit.path)
                (self.folder / edit.path).write_text(
                    text[:edit.start] + edit.text + text[edit.end:])
            if not self.build():
                return False, None
            return True, next(filter(None, map(self.run, stages)), None)
        finally:
            for path, text in originals.items():
                (self.folder / path).write_text(text)


def stop(session: int) -> None:
    """Ends a run. Criterion gives each test a process group of its own, within the session."""
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            if os.getsid(int(entry.name)) == session:
                os.kill(int(entry.name), signal.SIGKILL)
        except ProcessLookupError:
            continue
