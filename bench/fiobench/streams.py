"""The scenario for `send` and `receive`: a whole volume against qemu-img, and a few changes against rsync."""
import os
import random
import shlex
import shutil
import statistics
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from .client import attach, write_block
from .peers import VOLUME, Softpool, softpools
from .report import milliseconds, ratio, section
from .rounds import medians
from .settings import GIB, MIB, PAGE, Settings, run, timed

# One page in so many changes.
CHANGED_ONE_IN = 200


def write_image(path: Path, size: int) -> None:
    """Half of each page is random and half repeats, so that it compresses about as a system's files do."""
    with path.open("wb") as image:
        for _ in range(size // MIB):
            image.write(b"".join(os.urandom(PAGE // 2) + b"softpool" * (PAGE // 16) for _ in range(MIB // PAGE)))


def send(peer: Softpool, pool: Path, other: Path, *arguments: str) -> float:
    commands = [peer.command("send", pool, *arguments), peer.command("receive", other, VOLUME)]
    line = " | ".join(shlex.join(map(str, command)) for command in commands)
    return timed("bash", "-o", "pipefail", "-c", line)


def table(settings: Settings, title: str, cases: dict[str, Callable[[], float]], remark: str) -> str:
    """The last case is the one to compare with."""
    times: dict[str, float] = medians(settings, cases, statistics.median)
    rival = list(times.values())[-1]
    rows = [[name, milliseconds(time), ratio(rival, time)] for name, time in times.items()]
    return section(title, ["Way", "Time", "Speed"], rows, remark)


def full(settings: Settings, peer: Softpool, pool: Path, image: Path) -> str:
    def into_new_pool(transfer: Callable[[Path], float]) -> float:
        with peer.pool(2 * settings.size + GIB) as other:
            return transfer(other)

    def convert() -> float:
        copy = settings.folder / "copy.qcow2"
        time = timed("qemu-img", "convert", "-T", "none", "-t", "none", "-f", "qcow2", "-O", "qcow2", qcow2, copy)
        copy.unlink()
        run("sync", "--file-system", settings.folder)
        return time

    qcow2 = settings.folder / "image.qcow2"
    run("qemu-img", "convert", "-t", "none", "-f", "raw", "-O", "qcow2", image, qcow2)
    run("sync", "--file-system", settings.folder)
    cases: dict[str, Callable[[], float]] = {
        "`replicate`": lambda: into_new_pool(lambda other: timed(*peer.command("replicate", pool, VOLUME, other))),
        "`send \\| receive`": lambda: into_new_pool(lambda other: send(peer, pool, other, f"{VOLUME}@0")),
        "`qemu-img convert`, qcow2 to qcow2": convert,
    }
    remark = f"{settings.size // MIB} MiB that compress to half. All bypass the page cache, and end with a flush."
    return table(settings, "A whole volume to another file", cases, remark)


def incremental(settings: Settings, peer: Softpool, pool: Path, image: Path) -> str:
    pages = random.sample(range(settings.size // PAGE), settings.size // PAGE // CHANGED_ONE_IN)
    with peer.server(pool) as server, attach(server.address, VOLUME) as connection:
        for page in pages:
            write_block(connection, page * PAGE)
    run(*peer.command("snapshot", pool, f"{VOLUME}@1"))
    newer, copy = settings.folder / "newer.raw", settings.folder / "copy.raw"
    run(*peer.command("export", pool, f"{VOLUME}@1", newer))

    def stream() -> float:
        with peer.pool(2 * settings.size + GIB) as other:
            send(peer, pool, other, f"{VOLUME}@0")
            return send(peer, pool, other, f"{VOLUME}@1", "--since", "@0")

    def rsync() -> float:
        shutil.copyfile(image, copy)
        run("sync", copy)
        return timed("rsync", "--inplace", "--no-whole-file", "--ignore-times", "--fsync", newer, copy)

    cases = {"`send --since \\| receive`": stream, "`rsync --inplace --no-whole-file`": rsync}
    remark = f"{len(pages):,} scattered writes of 4 KiB. rsync has both exported images in the page cache."
    return table(settings, "What has changed since", cases, remark)


def scenario(settings: Settings) -> Iterator[str]:
    if not shutil.which("rsync"):
        sys.exit("bench: install rsync")
    peer, image = softpools(settings)[0], settings.folder / "image.raw"
    write_image(image, settings.size)
    with peer.pool(2 * settings.size + GIB) as pool:
        run(*peer.command("import", pool, VOLUME, image, "--raw"))
        run(*peer.command("snapshot", pool, f"{VOLUME}@0"))
        yield full(settings, peer, pool, image)
        yield incremental(settings, peer, pool, image)
    for name in ["image.raw", "image.qcow2", "newer.raw", "copy.raw"]:
        (settings.folder / name).unlink()
