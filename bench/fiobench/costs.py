"""Scenarios that count and time: idle CPU, flushes, the parts of a read, memory, start-up and commands."""
import contextlib
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from . import fio
from .client import attach, read_block
from .fio import JOBS, Job, Load
from .peers import VOLUME, BareFile, Peer, export, qcow2s, softpools
from .report import milliseconds, ratio, section, timings, whole
from .rounds import medians
from .scale import CLIENTS, MAP_STRIDE
from .servers import storage
from .settings import BLOCK, GIB, KIB, MIB, TIB, Settings, run, timed

DEFAULT_CACHE = 256 * MIB


def idle(settings: Settings) -> str:
    rows = []
    peers: list[Peer] = [*softpools(settings), qcow2s(settings)[0]]
    for peer in peers:
        with peer.image(settings.size) as image, peer.serve(image) as target:
            assert target.server
            fio.fill(settings, [target], min(settings.size, 64 * MIB))
            with attach(target.server.address, VOLUME):
                # Until the reserve has been given back.
                time.sleep(6)
                before = target.server.cpu_seconds()
                time.sleep(settings.seconds)
                rows.append([peer.name, f"{(target.server.cpu_seconds() - before) / settings.seconds:.4%}"])
    return section("Idle CPU", ["Server", "Share of a core"], rows, "With one client connected, after some writes.")


def flushes(settings: Settings) -> str:
    peer, rows = softpools(settings)[0], []
    jobs = [Job(f"Appending {size // KIB} KiB", "write", size, 1, fresh=True, flush=True) for size in (4 * KIB, BLOCK)]
    for job in [*jobs, replace(JOBS["first-flush"], title="Scattered 4 KiB")]:
        with peer.image(settings.fresh_size) as pool, peer.serve(pool) as target:
            before = peer.status(pool)
            result = fio.measure(settings, Load(job, target, settings.fresh_size))
            after = peer.status(pool)
        counts = [(after[key] - before[key]) / result.requests for key in ("device_flushes", "device_writes")]
        rows.append([job.title, whole(result.iops), *(f"{count:.2f}" for count in counts)])
    headings = ["First write, then FLUSH", "IOPS", "Device flushes", "Device writes"]
    return section("The cost of a FLUSH", headings, rows, "Per client FLUSH.")


def parts_of_a_read(settings: Settings) -> str:
    ours, jobs = softpools(settings)[0], [JOBS["read-1"], JOBS["read"]]
    cases: dict[str, tuple[Peer, bool]] = {
        "The device alone: fio on a bare file": (BareFile(settings, "file"), True),
        "The client and the socket: holes, from softpool": (ours, False),
        "Both: softpool": (ours, True),
        "Both: qcow2": (qcow2s(settings)[0], True),
    }
    with contextlib.ExitStack() as stack:
        targets = {}
        for name, (peer, is_written) in cases.items():
            targets[name] = stack.enter_context(peer.serve(stack.enter_context(peer.image(settings.size))))
            if is_written:
                fio.fill(settings, [targets[name]], settings.size)
        columns = []
        for job in jobs:
            reads = {name: partial(fio.measure, settings, Load(job, targets[name], settings.size)) for name in cases}
            columns.append(medians(settings, reads, fio.median))
    rows = [[name, *(f"{1e6 / column[name].iops:.1f}" for column in columns)] for name in cases]
    headings = ["Microseconds for each", *(f"Depth {job.depth}" for job in jobs)]
    return section("The parts of a 4 KiB read", headings, rows)


def memory(settings: Settings) -> str:
    peer, rows = softpools(settings)[0], []
    jobs = [JOBS["first"], replace(JOBS["large-first"], depth=32), replace(JOBS["large-read"], depth=32)]
    with peer.pool(TIB) as pool:
        for number in range(CLIENTS):
            peer.create(pool, f"busy/{number}", TIB)
        for job in [replace(job, title=job.title.split(",")[0]) for job in jobs]:
            with peer.server(pool) as server:
                targets = [export(server, f"busy/{number}") for number in range(CLIENTS)]
                offsets = fio.scattered(TIB, MAP_STRIDE) if job.pattern == "randwrite" else None
                fio.measure_all(settings, [Load(job, target, TIB, offsets) for target in targets])
                peak = server.peak_memory()
                rows.append([job.title, f"{peak // MIB} MiB", ratio(peak, DEFAULT_CACHE + 128 * MIB)])
    remark = f"{CLIENTS} connections at depth 32. The bound is the cache (256 MiB) plus 128 MiB."
    return section("Resident memory", ["Job", "Peak", "Of the bound"], rows, remark)


def restart(settings: Settings) -> str:
    peer, size = softpools(settings)[0], 15 * TIB
    inits, restarts = [], []
    for _ in range(settings.rounds):
        with storage(settings, size) as pool:
            inits.append(timed(*peer.command("init", pool)))
            for number in range(CLIENTS):
                peer.create(pool, f"v{number}", size)
            offsets = fio.scattered(size, 4 * GIB)
            with peer.server(pool) as server:
                targets = [export(server, f"v{number}") for number in range(CLIENTS)]
                kept = replace(JOBS["first"], extra={"end_fsync": 1})
                fio.measure(settings, Load(kept, targets[0], size, offsets, whole=True))
                fio.measure_all(settings, [Load(JOBS["first"], target, size, offsets) for target in targets[1:]])
                server.process.kill()
            start = time.perf_counter()
            with peer.server(pool) as server, attach(server.address, "v0") as connection:
                data = read_block(connection, offsets[0])
                restarts.append(time.perf_counter() - start)
            if not any(data):
                sys.exit("bench: a flushed write is gone after the kill")
    times = {"`init`": inits, "From starting `serve` after a kill to the first read": restarts}
    return timings("A 15 TiB pool", times)


def create_from(settings: Settings) -> str:
    peer = softpools(settings)[0]
    # Reading the tree once also warms the page cache for both.
    size = int(run("sh", "-c", 'tar -cf - -C "$0" . | wc -c', settings.tree)) // MIB * 2 * MIB + GIB

    def ours() -> float:
        with peer.pool(2 * size) as pool:
            return timed(*peer.command("create", pool, VOLUME, "--size", size, "--from", settings.tree))

    def theirs() -> float:
        with storage(settings, size) as image:
            return timed("mke2fs", "-q", "-t", "ext4", "-d", settings.tree, image) + timed("sync", image)

    cases = {"`mke2fs -d`, then `sync`": theirs, "`softpool create --from`": ours}
    median: Callable[[Sequence[float]], float] = statistics.median
    times = medians(settings, cases, median)
    rows = [[name, milliseconds(time), ratio(next(iter(times.values())), time)] for name, time in times.items()]
    return section(f"A volume from {settings.tree}", ["Command", "Time", "Speed"], rows)


def commands(settings: Settings) -> str:
    peer = softpools(settings)[0]
    times: dict[str, list[float]] = {}
    with peer.pool(TIB) as pool, peer.server(pool), tempfile.NamedTemporaryFile(dir=settings.folder) as key:
        key.write(b"a key\n" * 100)
        key.flush()
        run(*peer.command("create", pool, "template", "--size", 20 * GIB, "--from", settings.tree))
        for number in range(10 * settings.rounds):
            clone = f"clone{number}"
            put = peer.command("files put", pool, clone, "/root/.ssh/authorized_keys", key.name)
            steps = {
                "`--version`, for comparison": [[settings.binary, "--version"]],
                "`create --fs none`": [peer.command("create", pool, f"raw{number}", "--size", "10G", "--fs", "none")],
                "`create`, 10 GiB of ext4": [peer.command("create", pool, f"ext{number}", "--size", "10G")],
                "`snapshot`": [peer.command("snapshot", pool, f"template@{number}")],
                "`clone`, then `files put`": [peer.command("clone", pool, "template", clone), put],
            }
            for name, step in steps.items():
                times.setdefault(name, []).append(sum(timed(*command) for command in step))
    remark = "On a running server, from the start of the process to its exit. Each is durable by then."
    return timings("Commands", times, remark)
