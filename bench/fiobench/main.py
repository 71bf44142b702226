"""Runs fio against softpool and its peers in turn, and prints Markdown tables of medians and ratios."""
import argparse
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import fields, replace
from pathlib import Path

from . import age, background, ceph, clones, compare, costs, crowded, handover, images, peers, replay, scale, snapshots
from . import streams
from . import job_loop, kernel, shared
from .fio import JOBS, vhost_load
from .settings import GIB, MIB, REPOSITORY, Settings, note, run

PEERS = ["softpool", "qcow2", "qcow2-io_uring", "file", "raw", "nbdkit"]
# One with several tables yields each as soon as it has it.
SCENARIOS: dict[str, Callable[[Settings], str | Iterator[str]]] = {
    "idle": costs.idle,
    "flushes": costs.flushes,
    "parts": costs.parts_of_a_read,
    "volumes": scale.busy_volumes,
    "neighbours": scale.neighbours,
    "background": background.scenario,
    "large-map": scale.large_map,
    "full": scale.full_pool,
    "sequential": scale.sequential_after_random,
    "clone": clones.scenario,
    "rewritten": age.rewritten,
    "snapshot-rounds": age.snapshot_rounds,
    "crowded": crowded.scenario,
    "ext4": replay.scenario,
    "shared": shared.scenario,
    "job-loop": job_loop.scenario,
    "attach": kernel.scenario,
    "snapshot": snapshots.by_size,
    "list": snapshots.long_list,
    "lineage": snapshots.lineage,
    "send": streams.scenario,
    "memory": costs.memory,
    "restart": costs.restart,
    "handover": handover.scenario,
    "from": costs.create_from,
    "container": images.container,
    "qcow2-import": images.qcow2_import,
    "commands": costs.commands,
    "ceph": ceph.scenario,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)

    def choice(flag: str, names: Collection[str], default: str) -> None:
        def parse(text: str) -> list[str]:
            chosen = list(names) if text == "all" else [] if text == "none" else text.split(",")
            if unknown := set(chosen) - set(names):
                raise argparse.ArgumentTypeError(f"{unknown.pop()} is not one of {', '.join(names)}")
            return chosen

        meaning = f"all, none, or some of {','.join(names)} (default: {default})"
        parser.add_argument(flag, type=parse, default=default, metavar="A,B", help=meaning)

    def size(text: str) -> int:
        if not re.fullmatch("[1-9][0-9]*[MG]", text):
            raise argparse.ArgumentTypeError("write it like 512M or 2G")
        return int(text[:-1]) * (MIB if text[-1] == "M" else GIB)

    def counts(text: str) -> list[int]:
        return [int(count) for count in text.split(",")]

    choice("--jobs", JOBS, "all")
    choice("--peers", PEERS, "softpool,qcow2,file")
    choice("--scenarios", SCENARIOS, "idle,flushes")
    add = parser.add_argument
    add("--rounds", type=int, default=3, help="default: 3")
    add("--seconds", type=float, default=3, help="the length of one run (default: 3)")
    add("--size", type=size, default="2G", help="the volume that is read and overwritten (default: 2G)")
    add("--fresh-size", type=size, default="16G", help="the volume for first writes (default: 16G)")
    add("--template-size", type=size, default="4G", help="the volume that `clone` clones (default: 4G)")
    aged = "the clone of `rewritten` and `snapshot-rounds`, and half the pool of `crowded` (default: 1G)"
    add("--aged-size", type=size, default="1G", help=aged)
    add("--snapshot-rounds", type=int, default=1000, metavar="N", help="for `snapshot-rounds` (default: 1000)")
    add("--tcp", action="store_true", help="TCP on loopback, in place of a Unix socket")
    add("--vhost-user", action="store_true", help="vhost-user in place of NBD, against qemu-storage-daemon")
    add("--loop", action="store_true", help="put every peer on a loop device (needs root)")
    add("--workers", type=counts, default=[], metavar="N,M", help="measure softpool with each number of workers")
    add("--tree", type=Path, default="/usr/share", help="the files of `from`, `container` and `qcow2-import` (default: /usr/share)")
    add("--folder", type=Path, default="/var/tmp", help="on the disk to measure (default: /var/tmp)")
    add("--binary", type=Path, help="default: build one with `cargo build --release`")
    against = "run the jobs on this other softpool too, in place of the peers and the default scenarios"
    add("--against", type=Path, metavar="BINARY", help=against)
    add("--chart", type=Path, metavar="SVG", help="draw the ratios into this file")
    arguments = parser.parse_args()
    if arguments.against:
        parser.set_defaults(scenarios=[])
        arguments = parser.parse_args()
        if arguments.chart or not arguments.jobs:
            parser.error("--against needs a job, and draws no chart")
    for binary in (arguments.binary, arguments.against):
        if binary and not (binary.is_file() and os.access(binary, os.X_OK)):
            parser.error(f"{binary} is not a program")
    if arguments.vhost_user and (arguments.tcp or "nbdkit" in arguments.peers):
        parser.error("--vhost-user goes with neither --tcp nor nbdkit")
    if arguments.aged_size < 32 * MIB:
        parser.error("--aged-size must be at least 32M")
    if min(arguments.rounds, arguments.snapshot_rounds) < 1 or arguments.seconds <= 0 or not arguments.peers:
        parser.error("there must be a round, a peer and some time")
    if arguments.chart and not (arguments.jobs and "softpool" in arguments.peers and "qcow2" in str(arguments.peers)):
        parser.error("--chart needs a job, and softpool and qcow2 among the peers")
    return arguments


def build() -> Path:
    if subprocess.run(["cargo", "build", "--release", "--bin", "softpool"], cwd=REPOSITORY).returncode != 0:
        sys.exit(1)
    return REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "release/softpool"


def method(settings: Settings) -> str:
    models = [line.split(":")[1] for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    host = run("findmnt", "--noheadings", "--output=FSTYPE", "--target", settings.folder).split()[0]
    qemu = run("qemu-nbd", "--version").split()[1]
    return (
        f"{os.cpu_count()} cores of {models[0].strip() if models else platform.machine()}, "
        f"Linux {platform.release()}, {run('fio', '--version').strip()}, qemu-nbd {qemu}. "
        f"{'Loop devices over sparse' if settings.loop else 'Sparse'} files on {host}, "
        f"reached over {'vhost-user' if settings.vhost_user else 'TCP' if settings.tcp else 'a Unix socket'}. "
        f"Medians of {settings.rounds} alternating rounds of {settings.seconds:g} s. "
        f"Reads and overwrites use a written volume of {settings.size // MIB} MiB. First writes use a new one of "
        f"{settings.fresh_size // MIB} MiB, and no two of them touch the same 64 KiB. "
        "All peers but nbdkit bypass the page cache.\n"
    )


def main() -> None:
    arguments = parse_arguments()
    needed = {"fio": "fio", "qemu-nbd": "qemu-utils", **({"nbdkit": "nbdkit"} if "nbdkit" in arguments.peers else {})}
    if missing := [package for program, package in needed.items() if not shutil.which(program)]:
        sys.exit(f"bench: install {' '.join(missing)}")
    binary = (arguments.binary or build()).resolve()
    if arguments.vhost_user:
        vhost_load()
    # As an exception, so that servers, images and loop devices are cleaned up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with tempfile.TemporaryDirectory(prefix="softpool-bench-", dir=arguments.folder.resolve()) as folder:
        plain = {field.name for field in fields(Settings)} - {"binary", "folder"}
        settings = Settings(binary=binary, folder=Path(folder), **{name: getattr(arguments, name) for name in plain})
        print(method(settings), flush=True)
        chosen = list({peer.name: peer for name in arguments.peers for peer in peers.by_name(settings)[name]}.values())
        jobs = [JOBS[name] for name in arguments.jobs]
        if arguments.against:
            new = peers.softpools(settings)[0]
            old = replace(new, settings=replace(settings, binary=arguments.against.resolve()), name="the other")
            print(compare.between(compare.measure_jobs(settings, jobs, [new, old]), new, old), end="", flush=True)
        elif jobs:
            figures = compare.measure_jobs(settings, jobs, chosen)
            print(compare.tables(figures, chosen), end="", flush=True)
            if arguments.chart:
                arguments.chart.write_text(compare.draw(settings, figures, chosen))
        for name in arguments.scenarios:
            note(f"scenario: {name}")
            tables = SCENARIOS[name](settings)
            for table in [tables] if isinstance(tables, str) else tables:
                print(table, end="", flush=True)
