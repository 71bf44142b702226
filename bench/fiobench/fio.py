"""The jobs, and running them with fio."""
import json
import random
import statistics
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from .peers import Target
from .settings import BLOCK, KIB, MIB, REPOSITORY, Settings, run


@dataclass(frozen=True)
class Job:
    title: str
    pattern: str
    request: int
    depth: int
    # Runs once over a volume that has never been written, and so never meets its own writes.
    fresh: bool = False
    flush: bool = False
    extra: dict[str, object] = field(default_factory=dict)
    # Runs on a fresh clone of a full volume.
    cloned: bool = False


# The same offsets for every peer, and none twice.
EACH_ONCE: dict[str, object] = {"time_based": 0, "norandommap": 0, "randrepeat": 1}

JOBS = {
    "read": Job("4 KiB random read, depth 32", "randread", 4 * KIB, 32),
    "read-1": Job("4 KiB random read, depth 1", "randread", 4 * KIB, 1),
    "overwrite": Job("4 KiB random overwrite, depth 32", "randwrite", 4 * KIB, 32),
    "first": Job("4 KiB first writes, depth 32", "randwrite", 4 * KIB, 32, fresh=True),
    "first-flush": Job("4 KiB first write, then FLUSH", "randwrite", 4 * KIB, 1, fresh=True, flush=True),
    "clone": Job("4 KiB writes into a clone, depth 32", "randwrite", 4 * KIB, 32, extra=EACH_ONCE, cloned=True),
    "large-read": Job("1 MiB sequential read, depth 8", "read", MIB, 8),
    "large-first": Job("1 MiB first writes, depth 8", "write", MIB, 8, fresh=True),
    "mix": Job("4 KiB 70/30 read/write, depth 32", "randrw", 4 * KIB, 32, extra={"rwmixread": 70}),
}


@dataclass(frozen=True)
class Result:
    iops: float
    p99_microseconds: float
    requests: float
    cpu_microseconds: float = 0
    p999_microseconds: float = 0


def median(results: Sequence[Result]) -> Result:
    return Result(*(statistics.median(column) for column in zip(*map(astuple, results))))


def scattered(size: int, stride: int = BLOCK) -> list[int]:
    """One offset in each block, shuffled. A second write to a block would not be a first write."""
    offsets = list(range(0, size, stride))
    random.Random(1).shuffle(offsets)
    return offsets


@dataclass(frozen=True)
class Load:
    """A job on a volume. With `offsets`, it visits exactly those, in order."""

    job: Job
    target: Target
    size: int
    offsets: Sequence[int] | None = None
    # To the end, however long that takes.
    whole: bool = False

    def options(self, settings: Settings, name: str, folder: Path) -> dict[str, object]:
        job, offsets = self.job, self.offsets
        options = {**self.target.options, "rw": job.pattern, "bs": job.request, "iodepth": job.depth, "size": self.size}
        if offsets is None and job.fresh and job.pattern == "randwrite":
            offsets = scattered(self.size)
        if offsets is not None:
            options["read_iolog"] = self.write_script(offsets, str(options.setdefault("filename", name)), folder / name)
        elif job.flush:
            options["fdatasync" if self.target.server is None else "fsync"] = 1
        if not self.whole:
            options["runtime"] = f"{settings.seconds * 1000:.0f}ms"
            if offsets is None and not job.fresh:
                options.update(time_based=1, norandommap=1, randrepeat=0)
        return {**options, **job.extra}

    def write_script(self, offsets: Sequence[int], file: str, path: Path) -> Path:
        verb = self.job.pattern.removeprefix("rand")
        flush = f"{file} {'datasync' if self.target.server is None else 'sync'} 0 0\n" if self.job.flush else ""
        lines = "".join(f"{file} {verb} {offset} {self.job.request}\n{flush}" for offset in offsets)
        path.write_text(f"fio version 2 iolog\n{file} add\n{file} open\n{lines}")
        return path


def result_of(report: Any) -> Result:
    active = [report[kind] for kind in ("read", "write", "trim") if report[kind]["total_ios"]]
    # A flushed write is not done until its flush is, so the two latencies are added.
    p99, p999 = (
        (max(part["clat_ns"].get("percentile", {}).get(key, 0) for part in active)
         + report["sync"]["lat_ns"].get("percentile", {}).get(key, 0)) / 1000
        for key in ("99.000000", "99.900000")
    )
    return Result(sum(part["iops"] for part in active), p99, sum(part["total_ios"] for part in active), 0, p999)


@cache
def vhost_load() -> Path:
    target = REPOSITORY / "target/vhost-load"
    manifest = REPOSITORY / "bench/vhost-load/Cargo.toml"
    run("cargo", "build", "--release", "--locked", "--manifest-path", manifest, "--target-dir", target)
    return target / "release/vhost-load"


def measure_over_vhost_user(settings: Settings, load: Load) -> Result:
    job = load.job
    if load.offsets is not None or job.pattern.endswith("trim"):
        sys.exit("bench: this scenario does not run over vhost-user")
    is_once = job.fresh or load.whole or job.extra.get("time_based") == 0
    if job.pattern.startswith("rand"):
        order = "scattered" if job.fresh else "shuffled" if is_once else "random"
    else:
        order = "once-sequential" if is_once else "sequential"
    reads = job.extra.get("rwmixread", 100 if job.pattern.endswith("read") else 0)
    flush = "each" if job.flush else "end" if job.extra.get("end_fsync") else "never"
    seconds = 86400 if load.whole else settings.seconds
    text = run(vhost_load(), load.target.vhost_socket, job.request, job.depth, load.size, seconds, reads, order, flush)
    requests, seconds, p99, p999 = map(float, text.split())
    return Result(requests / seconds, p99, requests, 0, p999)


def measure_all(settings: Settings, loads: Sequence[Load]) -> list[Result]:
    """Runs the loads side by side, each on a connection of its own."""
    if loads[0].target.vhost_socket:
        with ThreadPoolExecutor(len(loads)) as threads:
            return list(threads.map(partial(measure_over_vhost_user, settings), loads))
    with tempfile.TemporaryDirectory(dir=settings.folder) as scratch:
        output = Path(scratch) / "report"
        command = ["fio", "--thread", "--output-format=json", f"--output={output}"]
        for index, load in enumerate(loads):
            options = load.options(settings, f"load{index}", Path(scratch))
            command += [f"--name=load{index}", *(f"--{key}={value}" for key, value in options.items())]
        run(*command)
        text = output.read_text()
    return [result_of(report) for report in json.loads(text[text.index("{"):])["jobs"]]


def measure(settings: Settings, load: Load) -> Result:
    server = load.target.server
    before = server.cpu_seconds() if server else 0
    (result,) = measure_all(settings, [load])
    cpu = server.cpu_seconds() - before if server else 0
    return replace(result, cpu_microseconds=cpu * 1e6 / result.requests)


def fill(settings: Settings, targets: Sequence[Target], size: int, in_order: bool = True) -> None:
    """Writes every byte once."""
    pattern, request = ("write", MIB) if in_order else ("randwrite", BLOCK)
    job = Job("fill", pattern, request, 8, extra={"end_fsync": 1})
    measure_all(settings, [Load(job, target, size, whole=True) for target in targets])
