"""The contenders. Each can make a thin volume, serve it, and tell fio how to reach it."""
import contextlib
import json
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .client import attach
from .servers import Address, Server, started, storage
from .settings import GIB, Settings, run

VOLUME = "v"
CLONE = "clone"


@dataclass(frozen=True)
class Target:
    """A volume that fio can reach. `server` is None for the bare file."""

    options: dict[str, object]
    server: Server | None
    name: str = VOLUME
    # If it is reached there, and not over NBD.
    vhost_socket: Path | None = None

    def attach(self) -> socket.socket:
        assert self.server
        return attach(self.server.address, self.name)


def export(server: Server, name: str = VOLUME) -> Target:
    return Target({"ioengine": "nbd", "uri": server.address.uri(name)}, server, name)


@dataclass
class Peer(ABC):
    settings: Settings
    name: str

    @contextlib.contextmanager
    def image(self, size: int) -> Iterator[Path]:
        """A volume that has never been written."""
        with storage(self.settings, size) as path:
            yield path

    @abstractmethod
    def serve(self, image: Path) -> contextlib.AbstractContextManager[Target]:
        """Starts a server for as long as the context lasts."""

    def serve_clone(self, image: Path, size: int) -> contextlib.AbstractContextManager[Target]:
        """The same for a fresh clone of `image`. What has no clones writes into a sparse file."""
        return self.serve_new(self.image(size))

    @contextlib.contextmanager
    def serve_new(self, image: contextlib.AbstractContextManager[Path]) -> Iterator[Target]:
        with image as path, self.serve(path) as target:
            yield target


@dataclass
class Softpool(Peer):
    workers: int | None = None

    def command(self, verb: str, pool: Path, *arguments: object) -> list[object]:
        return [self.settings.binary, *verb.split(), pool, *arguments]

    def create(self, pool: Path, name: str, size: int) -> None:
        run(*self.command("create", pool, name, "--size", size, "--fs", "none"))

    def status(self, pool: Path) -> Any:
        return json.loads(run(*self.command("status", pool, "--json")))

    def settle(self, pool: Path) -> None:
        """Waits until background frees are done."""
        deadline = time.monotonic() + 120
        while self.status(pool)["pending_free"]:
            if time.monotonic() > deadline:
                sys.exit("bench: the pool is still freeing space after two minutes")
            time.sleep(0.05)

    def settled_status(self, pool: Path) -> Any:
        """Of a pool with no server, after any frees that the last one left unfinished."""
        if self.status(pool)["pending_free"]:
            with self.server(pool):
                self.settle(pool)
        return self.status(pool)

    @contextlib.contextmanager
    def pool(self, size: int) -> Iterator[Path]:
        with storage(self.settings, size) as path:
            run(*self.command("init", path))
            yield path

    @contextlib.contextmanager
    def image(self, size: int) -> Iterator[Path]:
        with self.pool(2 * size + 8 * GIB) as path:
            self.create(path, VOLUME, size)
            yield path

    def server(self, pool: Path, *arguments: object) -> contextlib.AbstractContextManager[Server]:
        address = Address.new(self.settings)
        listen = f"127.0.0.1:{address.port}" if address.port else f"unix:{address.path}"
        workers = ["--workers", self.workers] if self.workers else []
        return started(self.command("serve", pool, "--listen", listen, *workers, *arguments), address)

    @contextlib.contextmanager
    def reach(self, pool: Path, server: Server, name: str) -> Iterator[Target]:
        """Over NBD, or over vhost-user if that is asked for."""
        if not self.settings.vhost_user:
            yield export(server, name)
            return
        path = Address.new(self.settings).path
        run(*self.command("attach", pool, name, "--vhost-user", path))
        yield Target({}, server, name, path)
        run(*self.command("detach", pool, path))

    @contextlib.contextmanager
    def serve(self, image: Path, name: str = VOLUME) -> Iterator[Target]:
        with self.server(image) as server, self.reach(image, server, name) as target:
            yield target

    @contextlib.contextmanager
    def serve_clone(self, image: Path, size: int) -> Iterator[Target]:
        run(*self.command("clone", image, VOLUME, CLONE))
        with self.serve(image, CLONE) as target:
            yield target
        run(*self.command("remove", image, CLONE))
        self.settled_status(image)
        run("sync", "--file-system", self.settings.folder)


@dataclass
class QemuRaw(Peer):
    aio: str = "io_uring"
    format: str = "raw"

    # Whether a backing file is read through the page cache.
    caches_backing: bool = False

    @contextlib.contextmanager
    def serve(self, image: Path) -> Iterator[Target]:
        address = Address.new(self.settings)
        kind = "host_device" if image.is_block_device() else "file"
        options = f"driver={self.format},file.driver={kind},file.filename={image},file.aio={self.aio}"
        options += ",cache.direct=on,discard=unmap"
        if self.caches_backing:
            base = json.loads(run("qemu-img", "info", "--output=json", image))["backing-filename"]
            file = ["driver=file", f"filename={base}", f"aio={self.aio}", "cache.direct=off"]
            options += ",backing.driver=qcow2,backing.cache.direct=off" + "".join(f",backing.file.{it}" for it in file)
        if self.settings.vhost_user:
            exported = f"type=vhost-user-blk,id=e,node-name=n,addr.type=unix,addr.path={address.path},writable=on"
            nodes = ["--object", "iothread,id=t", "--blockdev", f"{options},node-name=n"]
            with started(["qemu-storage-daemon", *nodes, "--export", f"{exported},iothread=t"], address) as server:
                yield Target({}, server, VOLUME, address.path)
            return
        listen = ["--bind=127.0.0.1", f"--port={address.port}"] if address.port else [f"--socket={address.path}"]
        sharing = ["--persistent", "--shared=0", f"--export-name={VOLUME}"]
        command = ["qemu-nbd", "--cache=none", "--discard=unmap", *sharing, *listen, "--image-opts", options]
        with started(command, address) as server:
            yield export(server)


@dataclass
class Qcow2(QemuRaw):
    format: str = "qcow2"
    extended_l2: bool = False

    @contextlib.contextmanager
    def image(self, size: int, backing: Path | None = None) -> Iterator[Path]:
        with storage(self.settings, 2 * size + GIB) as path:
            options = ["-o", "extended_l2=on"] if self.extended_l2 else []
            overlay = ["-b", backing, "-F", "qcow2"] if backing else []
            run("qemu-img", "create", "-f", "qcow2", *options, *overlay, path, size)
            yield path

    def serve_clone(self, image: Path, size: int) -> contextlib.AbstractContextManager[Target]:
        return self.serve_new(self.image(size, image))


class Nbdkit(Peer):
    @contextlib.contextmanager
    def serve(self, image: Path) -> Iterator[Target]:
        address = Address.new(self.settings)
        listen = ["--ipaddr=127.0.0.1", f"--port={address.port}"] if address.port else [f"--unix={address.path}"]
        with started(["nbdkit", "--foreground", *listen, "file", image], address) as server:
            yield export(server)
        # Its dirty pages must not be written during another peer's turn.
        run("sync", image)


class BareFile(Peer):
    @contextlib.contextmanager
    def serve(self, image: Path) -> Iterator[Target]:
        yield Target({"ioengine": "io_uring", "direct": 1, "fallocate": "none", "filename": image}, None)


def softpools(settings: Settings) -> list[Softpool]:
    named = [Softpool(settings, f"softpool, workers={count}", count) for count in settings.workers]
    return named or [Softpool(settings, "softpool")]


def qcow2s(settings: Settings) -> list[Qcow2]:
    return [
        Qcow2(settings, "qcow2 io_uring"),
        Qcow2(settings, "qcow2 native", aio="native"),
        Qcow2(settings, "qcow2 extended L2", extended_l2=True),
    ]


def by_name(settings: Settings) -> dict[str, list[Peer]]:
    return {
        "softpool": [*softpools(settings)],
        "qcow2": [*qcow2s(settings)],
        "qcow2-io_uring": [qcow2s(settings)[0]],
        "file": [BareFile(settings, "fio on the file")],
        "raw": [QemuRaw(settings, "qemu, raw")],
        "nbdkit": [Nbdkit(settings, "nbdkit (page cache)")],
    }
