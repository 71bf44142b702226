"""A pool on Ceph: IOPS beside fio on a bare image, and the time that a takeover takes."""
import contextlib
import os
import signal
import statistics
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from . import compare
from .fio import JOBS
from .peers import VOLUME, Peer, Softpool, Target
from .report import ratio, section, whole
from .servers import Address
from .settings import GIB, MIB, Settings, run

# The cluster of tests/tools/with-ceph keeps its objects in memory.
LARGEST_VOLUME = 512 * MIB


@contextlib.contextmanager
def new_image(size: int) -> Iterator[str]:
    name = f"softpool-bench-{uuid.uuid4().hex}"
    run("rbd", "create", f"rbd/{name}", "--size", f"{size // MIB}M")
    try:
        yield name
    finally:
        run("rbd", "remove", "--no-progress", f"rbd/{name}")


@dataclass
class OnCeph(Softpool):
    @contextlib.contextmanager
    def pool(self, size: int) -> Iterator[Path]:
        with new_image(size) as name:
            pool = Path(f"rbd:rbd/{name}")
            run(*self.command("init", pool))
            yield pool


@dataclass
class BareImage(Peer):
    @contextlib.contextmanager
    def image(self, size: int) -> Iterator[Path]:
        with new_image(size) as name:
            run("rbd", "config", "image", "set", f"rbd/{name}", "rbd_cache", "false")
            yield Path(name)

    @contextlib.contextmanager
    def serve(self, image: Path) -> Iterator[Target]:
        yield Target({"ioengine": "rbd", "pool": "rbd", "rbdname": image}, None)


def takeover_seconds(ours: OnCeph, pool: Path, end: signal.Signals) -> float:
    """From the signal to the first read that the standby answers."""
    address = Address.new(replace(ours.settings, tcp=False))
    command = [str(word) for word in ours.command("serve", pool, "--standby", "--listen", f"unix:{address.path}")]
    with ours.serve(pool) as target:
        assert target.server is not None
        holder = target.server.process
        run("qemu-io", "--format=raw", "-c", "write -P 7 0 4k", target.options["uri"])
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as standby:
            try:
                if "standing by" not in (line := standby.stderr.readline() if standby.stderr else ""):
                    sys.exit(f"bench: the standby did not start: {line}")
                start = time.perf_counter()
                holder.send_signal(end)
                while not address.path.exists():
                    if standby.poll() is not None or time.perf_counter() - start > 60:
                        sys.exit("bench: the standby did not take over")
                    time.sleep(0.005)
                run("qemu-io", "--format=raw", "--read-only", "-c", "read -P 7 0 4k", address.uri(VOLUME))
                return time.perf_counter() - start
            finally:
                standby.terminate()
                holder.kill()


def measure(settings: Settings) -> str:
    size = min(settings.size, LARGEST_VOLUME)
    settings = replace(settings, size=size, fresh_size=size)
    ours, bare = OnCeph(settings, "softpool"), BareImage(settings, "bare image")
    jobs = [JOBS[name] for name in ("read", "read-1", "overwrite", "large-read", "large-first")]
    rows = []
    for job, results in compare.measure_jobs(settings, jobs, [ours, bare]).items():
        mine, base = results[ours.name].iops, results[bare.name].iops
        rows.append([job, whole(mine), whole(base), ratio(mine, base)])
    remark = f"{run('rbd', '--version').split(' (')[0]}, volumes of {size // MIB} MiB, librbd's cache off."
    text = section("IOPS on Ceph", ["Job", "softpool", "fio on a bare image", "Ratio"], rows, remark)

    rows = []
    with ours.image(GIB) as pool:
        for title, end in [("Stopped", signal.SIGTERM), ("Killed", signal.SIGKILL), ("Frozen", signal.SIGSTOP)]:
            times = [takeover_seconds(ours, pool, end) for _ in range(settings.rounds)]
            rows.append([title, f"{statistics.median(times):.1f} s"])
        # A frozen server's watch keeps the image from being removed until the cluster drops it.
        while '"watchers":[]' not in run("rbd", "status", "--format=json", str(pool).removeprefix("rbd:")):
            time.sleep(1)
    return text + section("Takeover by a standby", ["The holder is", "Until the first read"], rows)


def scenario(settings: Settings) -> str:
    if "CEPH_CONF" not in os.environ:
        return "Ceph is left out: set CEPH_CONF, or run this under tests/tools/with-ceph.\n\n"
    return measure(settings)
