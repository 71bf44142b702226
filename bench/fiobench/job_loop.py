"""The whole loop of a job: clone, connect, a small workload, disconnect, remove."""
import itertools
import random
import socket
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from .client import FLUSH, READ, WRITE, Request, play
from .peers import VOLUME, Qcow2, Target, export, softpools
from .report import ratio, section
from .rounds import medians
from .settings import MIB, PAGE, Settings, run
from .templates import written

SIZE = 256 * MIB
PLACES = random.Random(1).sample(range(0, SIZE, PAGE), 32)
WORKLOAD = [Request(READ if at < 16 else WRITE, 0, offset, PAGE) for at, offset in enumerate(PLACES)]


def work(target: Target) -> None:
    with target.attach() as connection:
        play(connection, [*WORKLOAD, Request(FLUSH, 0, 0, 0)])
        # A close would not do, while another caller's new process still has a copy.
        connection.shutdown(socket.SHUT_RDWR)


def jobs_a_second(settings: Settings, job: Callable[[str], None], callers: int) -> float:
    start = time.perf_counter()

    def caller(number: int) -> int:
        for count in itertools.count(1):
            job(f"job-{number}")
            if time.perf_counter() - start > settings.seconds:
                break
        return count

    with ThreadPoolExecutor(callers) as threads:
        return sum(threads.map(caller, range(callers))) / (time.perf_counter() - start)


def scenario(settings: Settings) -> str:
    ours, theirs, rows = softpools(settings)[0], Qcow2(settings, "qcow2", extended_l2=True), []
    with written(ours, SIZE) as pool, written(theirs, SIZE) as base, ours.server(pool) as server:

        def in_pool(name: str) -> None:
            run(*ours.command("clone", pool, VOLUME, name))
            work(export(server, name))
            run(*ours.command("remove", pool, name))

        def in_overlay(name: str) -> None:
            path = settings.folder / name
            run("qemu-img", "create", "-f", "qcow2", "-o", "extended_l2=on", "-b", base, "-F", "qcow2", path)
            with theirs.serve(path) as target:
                work(target)
            path.unlink()

        for callers in (1, 32):
            cases = {job.__name__: partial(jobs_a_second, settings, job, callers) for job in (in_pool, in_overlay)}
            results: dict[str, float] = medians(settings, cases, statistics.median)
            mine, other = results.values()
            rows.append([str(callers), f"{mine:.0f}", f"{other:.0f}", f"**{ratio(mine, other)}**"])
    remark = "Jobs a second, each 16 reads, 16 writes and a FLUSH. For qcow2: qemu-img create, a qemu-nbd, and an unlink."
    return section("The job loop", ["Callers", "softpool", "qcow2", "Ratio"], rows, remark)
