"""Bringing in container and disk images of real files, against the tools that people use for it today."""
import os
import shutil
import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from .peers import VOLUME, softpools
from .report import milliseconds, ratio, section
from .rounds import medians
from .servers import storage
from .settings import GIB, MIB, Settings, run, timed

LAYERS = 4


def need(*programs: str) -> None:
    if missing := [program for program in programs if not shutil.which(program)]:
        sys.exit(f"bench: install {' '.join(missing)}")


def room_for(tree: Path) -> int:
    return int(run("du", "--summarize", "--block-size=1M", tree).split()[0]) * 2 * MIB + GIB


def race(settings: Settings, cases: Mapping[str, Callable[[], float]]) -> list[list[str]]:
    """Each one's speed is relative to the first."""

    def settled(case: Callable[[], float]) -> float:
        run("sync", "--file-system", settings.folder)
        return case()

    median: Callable[[Sequence[float]], float] = statistics.median
    times = medians(settings, {name: partial(settled, case) for name, case in cases.items()}, median)
    return [[name, milliseconds(time), ratio(next(iter(times.values())), time)] for name, time in times.items()]


def make_layout(settings: Settings) -> Path:
    """The tree's entries are dealt out to the layers, and a last one removes one of them."""
    layout, tar, names = settings.folder / "layout", settings.folder / "layer.tar", sorted(os.listdir(settings.tree))
    run("umoci", "init", "--layout", layout)
    run("umoci", "new", "--image", f"{layout}:latest")
    for first in range(min(LAYERS, len(names))):
        run("tar", "-cf", tar, "-C", settings.tree, "--", *names[first::LAYERS])
        run("umoci", "raw", "add-layer", "--image", f"{layout}:latest", tar)
    tar.unlink()
    run("umoci", "insert", "--image", f"{layout}:latest", "--whiteout", f"/{names[0]}")
    return layout


def container(settings: Settings) -> str:
    need("umoci", "mke2fs")
    peer, size, layout = softpools(settings)[0], room_for(settings.tree), make_layout(settings)

    def theirs() -> float:
        root = settings.folder / "root"
        with storage(settings, size) as image:
            time = timed("umoci", "raw", "unpack", "--image", f"{layout}:latest", root)
            time += timed("mke2fs", "-q", "-t", "ext4", "-d", root, image) + timed("sync", image)
        shutil.rmtree(root)
        return time

    def ours(times: int) -> float:
        with peer.pool(2 * size) as pool:
            create = [peer.command("create", pool, f"v{each}", "--from", f"oci:{layout}") for each in range(times)]
            return [timed(*command) for command in create][-1]

    cases: dict[str, Callable[[], float]] = {
        "`umoci raw unpack`, `mke2fs -d`, then `sync`": theirs,
        "`softpool create --from oci:`": partial(ours, 1),
        "The same, with its layers in the pool": partial(ours, 2),
    }
    rows = race(settings, cases)
    packed = sum(blob.stat().st_size for blob in (layout / "blobs/sha256").iterdir())
    shutil.rmtree(layout)
    remark = f"{LAYERS + 1} layers, {packed / MIB:,.0f} MiB in gzip, read from the page cache."
    return section(f"A container image of {settings.tree}", ["Command", "Time", "Speed"], rows, remark)


def qcow2_import(settings: Settings) -> str:
    need("qemu-img", "mke2fs")
    peer, size = softpools(settings)[0], room_for(settings.tree)
    raw, image, copy = (settings.folder / name for name in ("disk.raw", "disk.qcow2", "copy.raw"))
    run("mke2fs", "-q", "-t", "ext4", "-d", settings.tree, raw, f"{size // MIB}M")

    def theirs(*options: str) -> float:
        time = timed("qemu-img", "convert", *options, "-f", "qcow2", "-O", "raw", image, copy) + timed("sync", copy)
        copy.unlink()
        return time

    def ours() -> float:
        with peer.pool(2 * size) as pool:
            return timed(*peer.command("import", pool, VOLUME, image))

    cases: dict[str, Callable[[], float]] = {
        "`qemu-img convert`, then `sync`": theirs,
        "The same with `-W -t none`": partial(theirs, "-W", "-t", "none"),
        "`softpool import`": ours,
    }
    rows = []
    for kind, options in {"Plain": "", "zlib": "-c -W"}.items():
        run("qemu-img", "convert", *options.split(), "-f", "raw", "-O", "qcow2", raw, image)
        title = f"{kind}, {image.stat().st_size / MIB:,.0f} MiB"
        rows += [[f"{title}: {name}", *row] for name, *row in race(settings, cases)]
        image.unlink()
    raw.unlink()
    return section(f"A qcow2 image of {settings.tree}", ["Command", "Time", "Speed"], rows)
