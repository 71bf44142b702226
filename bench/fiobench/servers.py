"""Server processes, and the files or loop devices under them."""
import contextlib
import os
import select
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .settings import Settings, run


@contextlib.contextmanager
def storage(settings: Settings, size: int) -> Iterator[Path]:
    """A new sparse file, or a loop device over one."""
    with tempfile.NamedTemporaryFile(dir=settings.folder, suffix=".img") as file, contextlib.ExitStack() as stack:
        file.truncate(size)
        path = Path(file.name)
        if settings.loop:
            path = Path(run("losetup", "--find", "--show", "--direct-io=on", path).strip())
            stack.callback(run, "losetup", "--detach", path)
        yield path
    # Freeing this file must not be charged to the next job.
    run("sync", "--file-system", settings.folder)


def allocated(image: Path) -> int:
    """The bytes that a file of `storage` takes on the host."""
    if image.is_block_device():
        image = Path(Path(f"/sys/block/{image.name}/loop/backing_file").read_text().strip())
    return image.stat().st_blocks * 512


@dataclass(frozen=True)
class Address:
    """A Unix socket, or a port on loopback."""

    path: Path
    port: int | None

    @staticmethod
    def new(settings: Settings) -> "Address":
        path = settings.folder / f"{time.monotonic_ns():x}.sock"
        if not settings.tcp:
            return Address(path, None)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            return Address(path, probe.getsockname()[1])

    def uri(self, export: str) -> str:
        return f"nbd://127.0.0.1:{self.port}/{export}" if self.port else f"nbd+unix:///{export}?socket={self.path}"

    def connect(self) -> socket.socket:
        connection = socket.socket(socket.AF_INET if self.port else socket.AF_UNIX)
        try:
            connection.connect(("127.0.0.1", self.port) if self.port else str(self.path))
        except OSError:
            connection.close()
            raise
        return connection


@dataclass(frozen=True)
class Server:
    process: "subprocess.Popen[bytes]"
    address: Address

    def cpu_seconds(self) -> float:
        """Of all its threads, io_uring's workers included."""
        process_clock = (~self.process.pid << 3) | 2
        return time.clock_gettime(process_clock)

    def peak_memory(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024


@contextlib.contextmanager
def started(command: Sequence[object], address: Address, inherited: Sequence[int] = ()) -> Iterator[Server]:
    with tempfile.TemporaryFile() as log:
        words = [str(word) for word in command]
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, pass_fds=inherited)
        try:
            deadline = time.monotonic() + 60
            while True:
                with contextlib.suppress(OSError), address.connect():
                    break
                if process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"bench: {command[0]} did not start:\n{os.pread(log.fileno(), 2000, 0).decode()}")
                time.sleep(0.001)
            yield Server(process, address)
        finally:
            process.terminate()
            try:
                # A wait with a time limit polls, up to 50 ms apart.
                if process.poll() is None:
                    with open(os.pidfd_open(process.pid), "rb", 0) as end:
                        select.select([end], [], [], 60)
                process.wait(1)
            except subprocess.TimeoutExpired:
                process.kill()
                raise
            address.path.unlink(missing_ok=True)
