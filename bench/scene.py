"""Runs processes in a scratch folder, measures their CPU and RAM, and cleans up after them."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
TIMEOUT_S = 120


class BenchError(Exception):
    """An error that the person who runs the benchmark has to fix."""


@dataclass(frozen=True)
class Setup:
    """The settings that all parts of one run share."""

    build: Path
    folder: Path
    rounds: int
    seconds: float
    scale: float  # of the disk cache's parts

    def program(self, name: str) -> str:
        return str(self.build / name)

    def scaled(self, size: int, least: int) -> int:
        """Whole MiB."""
        return max(least, round(size * self.scale / MIB) * MIB)


def run(*command: str) -> str:
    """Runs a command to its end, and returns its output."""
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode != 0:
        raise BenchError(f"{' '.join(command)} failed:\n{result.stderr}{result.stdout}")
    return result.stdout


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


def read_proc(pid: int, name: str) -> str:
    """Empty if the process has ended."""
    try:
        return Path(f"/proc/{pid}/{name}").read_text()
    except OSError:
        return ""


def proc_number(pid: int, name: str, key: str) -> int:
    """From a file with lines of the form "KEY: NUMBER"."""
    for line in read_proc(pid, name).splitlines():
        if line.startswith(f"{key}:"):
            return int(line.split()[1])
    raise BenchError(f"cannot read {key} from /proc/{pid}/{name}")


def process_tree(pid: int) -> list[int]:
    children = read_proc(pid, f"task/{pid}/children").split()
    return [pid] + [each for child in children for each in process_tree(int(child))]


class Scene:
    """The processes of one system under test. Only `measured` ones count for CPU and RAM."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.folder = Path(tempfile.mkdtemp(dir=setup.folder))
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.measured: set[str] = set()
        self.daemons: list[int] = []  # measured, but not children of this process

    def __enter__(self) -> "Scene":
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill(*reversed(self.processes))
        for pid in self.daemons:
            os.kill(pid, signal.SIGKILL)
        shutil.rmtree(self.folder)

    def path(self, name: str) -> str:
        return str(self.folder / name)

    def uri(self, name: str) -> str:
        return f"nbd+unix:///vol?socket={self.path(name)}.sock"

    def start(self, name: str, *command: str, measured: bool = True) -> None:
        with open(self.path(f"{name}.out"), "ab") as output:
            self.processes[name] = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *command],
                cwd=self.folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        if measured:
            self.measured.add(name)

    def serve(self, name: str, *command: str, measured: bool = True) -> str:
        """Starts an NBD server that listens on NAME.sock, and returns its URI."""
        self.start(name, *command, measured=measured)
        self.wait(lambda: self.answers(name))
        return self.uri(name)

    def answers(self, name: str) -> bool:
        command = ["nbdinfo", "--size", self.uri(name)]
        return subprocess.run(command, capture_output=True).returncode == 0

    def wait(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while not condition():
            has_ended = any(process.poll() is not None for process in self.processes.values())
            if has_ended or time.monotonic() > deadline:
                raise BenchError("a server did not come up:\n" + "".join(
                    path.read_text(errors="replace") for path in self.folder.glob("*.out")))
            time.sleep(0.01)

    def kill(self, *names: str, how: signal.Signals = signal.SIGKILL) -> None:
        for name in names:
            self.processes[name].send_signal(how)
        for name in names:
            try:
                self.processes[name].wait(None if how == signal.SIGKILL else TIMEOUT_S)
            except subprocess.TimeoutExpired:
                raise BenchError(f"{name} did not stop after {how.name}") from None
            del self.processes[name]

    def pids(self) -> list[int]:
        roots = [process.pid for name, process in self.processes.items() if name in self.measured]
        return [pid for root in roots + self.daemons for pid in process_tree(root)]

    def cpu_seconds(self) -> float:
        """User and system time so far, with that of threads and of children that have ended."""
        ticks = sum(int(field) for pid in self.pids()
                    for field in read_proc(pid, "stat").rpartition(")")[2].split()[11:15])
        return ticks / os.sysconf("SC_CLK_TCK")

    def idle_percent(self, seconds: float) -> float:
        """CPU use over `seconds`, in percent of one core. cpu_seconds() is too coarse for this."""
        def running_ns() -> int:
            return sum(int((read_proc(pid, f"task/{task}/schedstat") or "0").split()[0])
                       for pid in self.pids() for task in os.listdir(f"/proc/{pid}/task"))

        before_ns = running_ns()
        time.sleep(seconds)
        return 100 * (running_ns() - before_ns) / (1e9 * seconds)

    def peak_rss_bytes(self) -> int:
        return sum(int(line.split()[1]) * KIB for pid in self.pids()
                   for line in read_proc(pid, "status").splitlines() if line.startswith("VmHWM:"))
