"""Mounts the ext4 file system of an image or an NBD export, with no page cache below it."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from ..scene import BenchError, Scene, run

FUSE_CONNECTIONS = 16  # on one connection, nbdfuse overlaps only about two requests


def has_kernel_nbd() -> bool:
    return Path("/sys/module/nbd").exists() and shutil.which("nbd-client") is not None


def find_obstacle() -> str:
    """Says why this machine cannot mount an export. Empty if it can."""
    if os.geteuid() != 0:
        return "it needs root, to mount file systems"
    needs = ["/dev/loop-control", *([] if has_kernel_nbd() else ["/dev/fuse"])]
    missing = [path for path in needs if not os.access(path, os.W_OK)]
    missing += [tool for tool in ("losetup", "mkfs.ext4", "nbdfuse") if not shutil.which(tool)]
    return f"it needs {', '.join(missing)}" if missing else ""


def unmount(folder: str) -> None:
    if subprocess.run(["umount", folder], capture_output=True).returncode != 0:
        subprocess.run(["umount", "--lazy", folder], capture_output=True)


@contextmanager
def loop_device(path: str) -> Iterator[str]:
    device = run("losetup", "--find", "--show", "--direct-io=on", "--sector-size=4096",
                 path).strip()
    try:
        if run("losetup", "--noheadings", "--output=DIO", device).strip() != "1":
            raise BenchError(f"{path} has no direct I/O; choose another --dir")
        yield device
    finally:
        run("losetup", "--detach", device)


@contextmanager
def kernel_device(socket: str) -> Iterator[str]:
    output = run("nbd-client", "-unix", socket, "-N", "vol", "-b", "4096")
    device = re.search(r"/dev/nbd\d+", output)
    if not device:
        raise BenchError(f"nbd-client named no device:\n{output}")
    try:
        yield device[0]
    finally:
        run("nbd-client", "-d", device[0])


@contextmanager
def nbd_device(scene: Scene, name: str) -> Iterator[str]:
    """A block device for the export at NAME.sock."""
    if has_kernel_nbd():
        with kernel_device(scene.path(f"{name}.sock")) as device:
            yield device
        return
    os.mkdir(scene.path("fuse"))
    try:
        scene.start("fuse", "nbdfuse", "-C", str(FUSE_CONNECTIONS), "fuse/disk", scene.uri(name),
                    measured=False)
        scene.wait(lambda: os.path.exists(scene.path("fuse/disk")))
        with loop_device(scene.path("fuse/disk")) as device:
            yield device
    finally:
        unmount(scene.path("fuse"))


@contextmanager
def mounted(scene: Scene, device: str) -> Iterator[Path]:
    folder = scene.path("mount")
    os.mkdir(folder)
    try:
        run("mount", "-t", "ext4", "-o", "noatime", device, folder)
        yield Path(folder)
    finally:
        unmount(folder)
