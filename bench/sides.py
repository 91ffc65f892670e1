"""The systems under test, called sides. Each starts its servers in a Scene, and returns a URI."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from .scene import GIB, MIB, Scene, free_ports, run

Side = Callable[[Scene], str]


def full_image(scene: Scene) -> str:
    """2 GiB with no holes, in the page cache and synced. All sides of a run share it."""
    path = scene.setup.folder / "image"
    is_new = not path.exists()
    with open(path, "a+b") as image:
        if is_new:
            image.writelines([os.urandom(MIB)] * (2 * GIB // MIB))
            image.flush()
        os.fsync(image.fileno())
        image.seek(0)
        while image.read(MIB):  # the kernel may have dropped some of it since the last side
            continue
    return str(path)


def blank_image(scene: Scene, size: int) -> str:
    with open(scene.path("image"), "wb") as image:
        image.truncate(size)
    return image.name


def nbdkit(scene: Scene, name: str, *arguments: str, measured: bool = True) -> str:
    return scene.serve(name, "nbdkit", "-f", "-U", scene.path(f"{name}.sock"), *arguments,
                       measured=measured)


def slow_store(scene: Scene, image: str = "", measured: bool = True) -> str:
    return nbdkit(scene, "store", "--filter=delay", "file", image or full_image(scene),
                  "rdelay=4ms", "wdelay=4ms", measured=measured)


def cache_filter(scene: Scene) -> str:
    return nbdkit(scene, "cache", "--filter=cache", "--filter=delay", "file", full_image(scene),
                  "rdelay=4ms", "wdelay=4ms", "cache=writeback", "cache-on-read=true")


def qemu_nbd(scene: Scene) -> str:
    return scene.serve("qemu", "qemu-nbd", "--persistent", "--shared=4", "-f", "raw", "-x", "vol",
                       "-k", scene.path("qemu.sock"), full_image(scene))


def nbd_server(scene: Scene) -> str:
    Path(scene.path("config")).write_text(
        f"[generic]\nunixsock = {scene.path('nbd.sock')}\n"
        f"[vol]\nexportname = {full_image(scene)}\nflush = true\nfua = true\n")
    # nbd-server must daemonize: in the foreground, it exits after its first connection.
    pid_file = Path(scene.path("pid"))
    run("nbd-server", "-C", scene.path("config"), "-p", str(pid_file))
    scene.wait(lambda: pid_file.exists() and pid_file.stat().st_size > 0)
    scene.daemons.append(int(pid_file.read_text()))
    scene.wait(lambda: scene.answers("nbd"))
    return scene.uri("nbd")


def nbdsrv(scene: Scene, image: str = "") -> str:
    return scene.serve("s", scene.setup.program("bin/nbdsrv"), "--nbd",
                       f"unix:{scene.path('s.sock')}", image or full_image(scene))


def ceiling(scene: Scene, *options: str) -> str:
    return scene.serve("ceiling", scene.setup.program("bench/ceiling"), scene.path("ceiling.sock"),
                       *options)


@dataclass(frozen=True)
class Defer:
    """A server and its clients over the slow store. The load goes to the first client."""

    logging: str = "peer"
    flush: str = "disk"
    clients: str = "ab"  # a lone client has no keeper, and writes through
    cache: int = 256 * MIB
    server_cache: int = 128 * MIB
    log: int = GIB
    settings: str = ""
    servers: str = "s"  # a second is the standby
    volume_settings: str = ""
    disk_cache: int = 0  # its size; the file is NAME.cache
    disk_cache_clients: str = "a"

    def __call__(self, scene: Scene, image: str = "") -> str:
        self.configure(scene, slow_store(scene, image, measured=False))
        return self.start(scene)

    def configure(self, scene: Scene, *stores: str) -> None:
        def node(name: str, port: int, cache: int, has_log: bool) -> str:
            log = f'log = "{name}/log"; log_size = "{self.log}";' if has_log else ""
            disk = (f'disk_cache = "{name}.cache"; disk_cache_size = "{self.disk_cache}";'
                    if self.disk_cache and name in self.disk_cache_clients else "")
            return (f'{{ name = "{name}"; address = "127.0.0.1:{port}"; nbd = "unix:{name}.sock"; '
                    f'state_dir = "{name}"; cache = "{cache}"; {log} {disk} }}')

        ports = iter(free_ports(len(self.servers + self.clients)))
        servers = ", ".join(node(name, next(ports), self.server_cache, self.logging != "peer")
                            for name in self.servers)
        clients = ", ".join(node(name, next(ports), self.cache, self.logging != "server")
                            for name in self.clients)
        standby = "".join(f'standby = "{name}";' for name in self.servers[1:])
        volumes = ", ".join(f'{{ name = "vol{number or ""}"; backing = "{store}"; {standby} '
                            f"{self.volume_settings} }}"
                            for number, store in enumerate(stores))
        Path(scene.path("defer.conf")).write_text(
            f'cluster = {{ logging = "{self.logging}"; flush = "{self.flush}"; {self.settings} }};'
            f"\nservers = ( {servers} );\nclients = ( {clients} );\nvolumes = ( {volumes} );\n")

    def launch(self, scene: Scene, names: str = "") -> None:
        for name in names or self.servers + self.clients:
            program = "bin/nbdsrv" if name in self.servers else "bin/deferd"
            scene.start(name, scene.setup.program(program), "-c", "defer.conf", "-n", name)

    def start(self, scene: Scene) -> str:
        status = [scene.setup.program("bin/deferctl"), "-c", scene.path("defer.conf"), "status"]
        self.launch(scene)
        scene.wait(lambda: subprocess.run(status, capture_output=True).returncode == 0 and
                   all(scene.answers(name) for name in self.clients))
        return scene.uri(self.clients[0])


DEFER_MODES: dict[str, Side] = {
    f"Defer {logging}, {flush}": Defer(logging, flush)
    for logging in ("peer", "client", "server") for flush in ("disk", "memory")
}
FILE_SERVERS: dict[str, Side] = {
    "nbdkit": lambda scene: nbdkit(scene, "file", "file", full_image(scene)),
    "qemu-nbd": qemu_nbd,
    "nbd-server": nbd_server,
}
SIDES: dict[str, Side] = {
    "ceiling": ceiling,
    "ceiling with mirror": lambda scene: ceiling(scene, "--mirror"),
    **DEFER_MODES,
    "Defer, 32M cache and log": Defer(cache=32 * MIB, log=32 * MIB),
    "nbdkit cache filter": cache_filter,
    "slow store": slow_store,
    "nbdsrv": nbdsrv,
    **FILE_SERVERS,
    "raw disk": full_image,
}
