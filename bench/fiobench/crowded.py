"""A nearly full pool in which many clones have come and gone, against a fresh one."""
import contextlib
import math
import random
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import fio
from .client import DEPTH, WRITE, Played, Request, attach, flushed_writes, play
from .peers import VOLUME, Softpool, softpools
from .report import ratio, section, whole
from .rounds import medians
from .servers import Server
from .settings import MIB, PAGE, Settings, note, run

WAVES = 4
SIDE_BY_SIDE = 4
# Shares of the pool: free when a wave ends, freed between waves, and free at the end.
FULL, FREED, LEFT_FREE = 0.05, 0.25, 0.15
PROBE = "probe"


@dataclass
class Pool:
    """A pool, a quarter of which is a full template."""

    peer: Softpool
    path: Path
    size: int

    @property
    def template_size(self) -> int:
        return self.size // 4

    def command(self, verb: str, *arguments: object) -> None:
        run(*self.peer.command(verb, self.path, *arguments))

    def free(self) -> int:
        return int(self.peer.settled_status(self.path)["free"])

    def add_clones(self, server: Server, names: list[str], chance: random.Random) -> bool:
        """Their writes take turns, so that they lie mixed in the pool. Returns whether all found room."""
        pages, fitted = range(0, self.template_size, PAGE), True
        with contextlib.ExitStack() as stack:
            for name in names:
                self.command("clone", VOLUME, name)
            connections = [stack.enter_context(attach(server.address, name)) for name in names]
            for _ in range(max(len(pages) // 64 // DEPTH, 1)):
                for connection in connections:
                    writes = [Request(WRITE, 0, offset, PAGE) for offset in chance.sample(pages, DEPTH)]
                    fitted = fitted and not play(connection, writes, may_fill=True).refused
            for connection in connections:
                play(connection, flushed_writes([]))
        return fitted

    def age(self) -> str:
        """Fills the pool with clones and removes some at random, in waves. Returns an account of it."""
        chance, made, room = random.Random(1), 0, self.free()
        alive: list[str] = []
        for wave in range(1, WAVES + 1):
            fitted = True
            with self.peer.server(self.path) as server:
                while fitted and self.peer.status(self.path)["free"] > FULL * self.size:
                    names = [f"job/{made + number}" for number in range(SIDE_BY_SIDE)]
                    fitted, alive, made = self.add_clones(server, names, chance), alive + names, made + len(names)
            free = self.free()
            note(f"wave {wave}: {len(alive)} clones, {free / self.size:.0%} free{'' if fitted else ', after ENOSPC'}")
            wanted = FREED * self.size if wave < WAVES else max(LEFT_FREE * self.size - free, 0)
            with self.peer.server(self.path):
                for name in chance.sample(alive, min(math.ceil(len(alive) * wanted / (room - free)), len(alive))):
                    self.command("remove", name)
                    alive.remove(name)
            self.peer.settled_status(self.path)
        return f"{made} clones took scattered 4 KiB writes, {SIDE_BY_SIDE} at a time, and {len(alive)} remain."

    def probe(self, requests: list[Request], depth: int) -> Played:
        with self.peer.server(self.path) as server, attach(server.address, PROBE) as connection:
            played = play(connection, requests, depth, may_fill=True)
        self.command("remove", PROBE)
        self.peer.settled_status(self.path)
        run("sync", "--file-system", self.peer.settings.folder)
        return played

    def small_writes(self, length: int) -> Played:
        self.command("clone", VOLUME, PROBE)
        return self.probe(flushed_writes(fio.scattered(self.template_size, PAGE)[:length // PAGE]), DEPTH)

    def large_writes(self, length: int) -> Played:
        self.peer.create(self.path, PROBE, self.size)
        return self.probe(flushed_writes(range(0, length, MIB), MIB), 8)


@contextlib.contextmanager
def new_pool(settings: Settings) -> Iterator[Pool]:
    peer, size = softpools(settings)[0], 2 * settings.aged_size
    with peer.pool(size) as path:
        pool = Pool(peer, path, size)
        peer.create(path, VOLUME, pool.template_size)
        with peer.serve(path) as target:
            fio.fill(settings, [target], pool.template_size)
        yield pool


def scenario(settings: Settings) -> str:
    with new_pool(settings) as fresh, new_pool(settings) as aged:
        account = aged.age()
        pools, free = {"Fresh": fresh, "Aged": aged}, aged.free()
        jobs = {
            "4 KiB random writes into a clone, depth 32, IOPS": (Pool.small_writes, free // 3, PAGE),
            "1 MiB first writes, depth 8, IOPS": (Pool.large_writes, free // 2, MIB),
        }
        refusals: set[str] = set()

        def rate(title: str, name: str) -> float:
            write, length, request = jobs[title]
            played = write(pools[name], length)
            if played.refused:
                refusals.add(f"The {name.lower()} pool ran out of room during: {title}.\n\n")
            return played.written / request / played.seconds

        rows = []
        median: Callable[[Sequence[float]], float] = statistics.median
        for title in jobs:
            rates = medians(settings, {name: partial(rate, title, name) for name in pools}, median)
            rows.append([title, *map(whole, rates.values()), ratio(rates["Aged"], rates["Fresh"])])
        frees = [pool.free() for pool in pools.values()]
        shares = [pool.large_writes(pool.size).written / room for pool, room in zip(pools.values(), frees)]
    rows.append(["`free`, MiB", *(whole(room / MIB) for room in frees), ""])
    rows.append(["Of that, filled by 1 MiB writes before the first refusal", *(f"{it:.0%}" for it in shares), ""])
    remark = f"Pools of {aged.size // MIB} MiB, a quarter of it the template. {account} Rates include a last FLUSH."
    table = section("A nearly full pool, after many clones", ["Case", *pools, "Ratio"], rows, remark)
    return table + "".join(sorted(refusals))
