"""The pause that clients see at a restart, under a stand-in for systemd's file descriptor store."""
import contextlib
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from . import fio
from .client import attach, read_block
from .fio import JOBS, Load
from .peers import VOLUME, export, softpools
from .report import timings
from .servers import Address, Server, started
from .settings import TIB, Settings

# Above the numbers under which a server inherits them.
FIRST_STORED = 200


class Manager:
    def __init__(self, settings: Settings, pool: Path) -> None:
        self.peer, self.pool, self.address = softpools(settings)[0], pool, Address.new(replace(settings, tcp=False))
        self.notify = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.notify.bind(f"{self.address.path}.notify")
        self.store: dict[int, str] = {}
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self) -> None:
        while True:
            text, descriptors, _, _ = socket.recv_fds(self.notify, 4096, 8)
            fields = dict(line.split("=", 1) for line in text.decode().splitlines())
            for descriptor in descriptors:
                if "FDSTORE" in fields:
                    self.store[fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, FIRST_STORED)] = fields["FDNAME"]
                os.close(descriptor)
            if "FDSTOREREMOVE" in fields:
                for descriptor in [each for each, name in self.store.items() if name == fields["FDNAME"]]:
                    del self.store[descriptor]
                    os.close(descriptor)

    @contextlib.contextmanager
    def server(self) -> Iterator[Server]:
        store = dict(self.store)
        moves = " ".join(f"{number}<&{descriptor}-" for number, descriptor in enumerate(store, 3))
        passed = f"LISTEN_PID=$$ LISTEN_FDS={len(store)} LISTEN_FDNAMES={':'.join(store.values())}" if store else ""
        script = f'{passed} exec "$@" {moves}'
        shell = ["env", f"NOTIFY_SOCKET={self.notify.getsockname()}", "bash", "-c", script, "bash"]
        serve = self.peer.command("serve", self.pool, "--listen", f"unix:{self.address.path}")
        with started([*shell, *serve], self.address, inherited=list(store)) as server:
            yield server


def scenario(settings: Settings) -> str:
    peer = softpools(settings)[0]
    times: dict[str, list[float]] = {}
    with peer.pool(TIB) as pool, ThreadPoolExecutor() as threads:
        manager = Manager(settings, pool)
        peer.create(pool, VOLUME, settings.size)
        for number in range(settings.rounds):
            for job in [JOBS["mix"], JOBS["first"], JOBS["large-first"]]:
                name = f"{job.pattern}-{number}"
                peer.create(pool, name, settings.fresh_size)
                with manager.server() as server:
                    probe = attach(server.address, VOLUME)
                    load = Load(job, export(server, name), settings.fresh_size)
                    # It fails if its connection breaks.
                    busy = threads.submit(fio.measure_all, settings, [load])
                    while len(peer.status(pool)["clients"]) < 2 or peer.status(pool)["device_writes"] < 100:
                        time.sleep(0.01)
                    time.sleep(settings.seconds / 2)
                    start = time.perf_counter()
                with manager.server(), probe:
                    read_block(probe, 0)
                    times.setdefault(job.title, []).append(time.perf_counter() - start)
                    busy.result()
    remark = "From SIGTERM until the next server answers on the same connection, while fio runs a job."
    return timings("A restart that keeps clients", times, remark)
