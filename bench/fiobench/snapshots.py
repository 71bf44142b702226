"""Scenarios for snapshots: their cost by size, long lists of them, and deep lineages."""
from collections.abc import Callable

from . import fio
from .client import attach, write_block
from .fio import JOBS, Load, Result
from .peers import VOLUME, export, softpools
from .report import timings
from .scale import against_first
from .settings import GIB, MIB, TIB, Settings, run, timed

SNAPSHOTS = 10_000
LINEAGE = 1000
# Close enough that every leaf of the block map exists.
LEAF_STRIDE = 16 * MIB


def by_size(settings: Settings) -> str:
    peer = softpools(settings)[0]
    times: dict[str, list[float]] = {}
    with peer.pool(TIB) as pool, peer.server(pool) as server:
        for name, size in {"1 GiB": GIB, "1 TiB": TIB}.items():
            volume = name.replace(" ", "")
            peer.create(pool, volume, size)
            places = fio.scattered(size, LEAF_STRIDE)
            fio.measure(settings, Load(JOBS["first"], export(server, volume), size, places, whole=True))
            run(*peer.command("snapshot", pool, f"{volume}@flushed"))
            for number in range(10 * settings.rounds):
                with attach(server.address, volume) as connection:
                    write_block(connection, places[number % len(places)])
                old, new = f"{volume}@flushed", f"{volume}@{number}"
                steps = {"snapshot": [new], "clone": [new, f"{volume}-{number}"], "diff": [old, new]}
                for verb, arguments in steps.items():
                    times.setdefault(f"`{verb}`, {name}", []).append(timed(*peer.command(verb, pool, *arguments)))
    remark = (
        f"The volumes have a block in every {LEAF_STRIDE // MIB} MiB, and so as large a map as full ones. "
        "A write comes before each snapshot. Times run from the start of the process to its exit."
    )
    return timings("Snapshots by size", dict(sorted(times.items())), remark)


def long_list(settings: Settings) -> str:
    peer, rounds = softpools(settings)[0], range(settings.rounds)
    with peer.image(settings.size) as pool:
        with peer.server(pool) as server, attach(server.address, VOLUME) as connection:
            fio.fill(settings, [export(server)], settings.size)
            places = fio.scattered(settings.size)
            for number in range(SNAPSHOTS):
                write_block(connection, places[number % len(places)])
                run(*peer.command("snapshot", pool, f"{VOLUME}@{number}"))
            times = {"On a running server": [timed(*peer.command("list", pool)) for _ in rounds]}
        times["With no server, from the disk"] = [timed(*peer.command("list", pool)) for _ in rounds]
    remark = f"Of a full volume of {settings.size // MIB} MiB, with a write between any two."
    return timings(f"`list` with {SNAPSHOTS:,} snapshots", times, remark)


def lineage(settings: Settings) -> str:
    peer = softpools(settings)[0]
    with peer.image(settings.size) as pool, peer.server(pool) as server:
        fio.fill(settings, [export(server)], settings.size)
        places = fio.scattered(settings.size)
        for depth in range(1, LINEAGE + 1):
            run(*peer.command("clone", pool, f"c{depth - 1}" if depth > 1 else VOLUME, f"c{depth}"))
            with attach(server.address, f"c{depth}") as connection:
                write_block(connection, places[depth % len(places)])

        def read(depth: int) -> Callable[[], Result]:
            return lambda: fio.measure(settings, Load(JOBS["read"], export(server, f"c{depth}"), settings.size))

        cases = {f"Depth {depth:,}": read(depth) for depth in (1, LINEAGE)}
        return against_first(settings, "Clones of clones", cases, f"{JOBS['read'].title}.")
