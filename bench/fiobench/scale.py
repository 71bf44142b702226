"""Scenarios that look for cliffs: many clients, a large map, a full pool."""
import contextlib
import random
from collections.abc import Callable, Sequence
from dataclasses import replace

from . import fio
from .fio import JOBS, Job, Load, Result
from .peers import VOLUME, Peer, export, qcow2s, softpools
from .report import ratio, section, whole
from .rounds import medians
from .settings import BLOCK, GIB, KIB, MIB, TIB, Settings

CLIENTS = 64
SMALL_CACHE = 16 * MIB
# Wide enough that no two writes share a leaf of the block map.
MAP_STRIDE = 128 * MIB


def against_first(settings: Settings, title: str, cases: dict[str, Callable[[], Result]], remark: str = "") -> str:
    """Runs the cases in alternating rounds, and shows each as a ratio to the first."""
    results = medians(settings, cases, fio.median)
    base = next(iter(results.values())).iops
    rows = [[name, whole(it.iops), ratio(it.iops, base), whole(it.p99_microseconds)] for name, it in results.items()]
    return section(title, ["Case", "IOPS", "Ratio", "p99, µs"], rows, remark)


def busy_volumes(settings: Settings) -> str:
    rows, each = [], max(settings.size // CLIENTS // MIB, 1) * MIB
    for peer in softpools(settings):
        with peer.image(settings.size) as pool, peer.server(pool) as server:
            targets = [export(server, f"busy/{number}") for number in range(CLIENTS)]
            for number in range(CLIENTS):
                peer.create(pool, f"busy/{number}", each)
            fio.fill(settings, targets, each)
            fio.fill(settings, [export(server)], settings.size)
            alone, together, shares = [], [], []
            for _ in range(settings.rounds):
                alone.append(fio.measure(settings, Load(JOBS["mix"], export(server), settings.size)))
                results = fio.measure_all(settings, [Load(replace(JOBS["mix"], depth=4), it, each) for it in targets])
                rates = [result.iops for result in results]
                together.append(Result(sum(rates), max(result.p99_microseconds for result in results), 0))
                shares.append(min(rates) / max(rates))
        one, many = fio.median(alone), fio.median(together)
        speeds = [whole(one.iops), whole(many.iops), ratio(many.iops, one.iops)]
        rows.append([peer.name, *speeds, f"{min(shares):.2f}", whole(many.p99_microseconds)])
    headings = ["Server", "1 volume", f"{CLIENTS} volumes", "Ratio", "Slowest / fastest client", "Worst p99, µs"]
    return section("Many busy volumes", headings, rows, "IOPS of the 70/30 mix: depth 32 on one, depth 4 on each.")


def neighbours(settings: Settings) -> str:
    peer = softpools(settings)[0]
    with peer.pool(4 * settings.size) as pool, peer.server(pool) as server:
        for name in (VOLUME, "loud"):
            peer.create(pool, name, settings.size)
        fio.fill(settings, [export(server), export(server, "loud")], settings.size)
        quiet = Load(JOBS["read-1"], export(server), settings.size)

        def beside(job: Job) -> Result:
            return fio.measure_all(settings, [quiet, Load(job, export(server, "loud"), settings.size)])[0]

        cases: dict[str, Callable[[], Result]] = {
            "Alone": lambda: fio.measure(settings, quiet),
            "Beside 4 KiB reads at depth 256": lambda: beside(replace(JOBS["read"], depth=256)),
            "Beside 1 MiB writes at depth 64": lambda: beside(Job("flood", "write", MIB, 64)),
            "Beside a FLUSH after every write": lambda: beside(Job("flush", "randwrite", 4 * KIB, 8, flush=True)),
        }
        return against_first(settings, "A quiet client and its neighbours", cases, f"{quiet.job.title}.")


def large_map(settings: Settings) -> str:
    peer, size = softpools(settings)[0], 64 * TIB
    places = fio.scattered(size, MAP_STRIDE)
    with peer.pool(TIB) as pool:
        peer.create(pool, VOLUME, size)
        count, map_bytes = 0, 0
        with peer.server(pool, "--cache-size", 4 * GIB) as server:
            while map_bytes < 10 * SMALL_CACHE and count < len(places):
                job = replace(JOBS["first"], extra={"end_fsync": 1})
                fio.measure(settings, Load(job, export(server), size, places[count:count + 4096], whole=True))
                count, map_bytes = count + 4096, peer.status(pool)["cache_bytes"]
        peaks: dict[int, int] = {}

        def read_with(cache: int) -> Result:
            written = places[:count]
            with peer.server(pool, "--cache-size", cache) as server:
                fio.measure(settings, Load(JOBS["read"], export(server), size, written, whole=True))
                offsets = random.choices(written, k=int(100_000 * settings.seconds))
                result = fio.measure(settings, Load(JOBS["read"], export(server), size, offsets))
                share = replace(JOBS["overwrite"], depth=8)
                loads = [Load(share, export(server), size, written[first::CLIENTS]) for first in range(CLIENTS)]
                fio.measure_all(settings, loads)
                peaks[cache] = max(peaks.get(cache, 0), server.peak_memory())
                return result

        cases: dict[str, Callable[[], Result]] = {
            "The map fits": lambda: read_with(4 * GIB),
            f"A cache of {SMALL_CACHE // MIB} MiB": lambda: read_with(SMALL_CACHE),
        }
        text = against_first(settings, f"A map of {map_bytes // MIB} MiB", cases, f"{JOBS['read'].title}.")
        peak = peaks[SMALL_CACHE] // MIB
        return text + f"Peak resident memory with the small cache, {CLIENTS} busy connections included: {peak} MiB.\n\n"


def full_pool(settings: Settings) -> str:
    peer, size = softpools(settings)[0], 2 * settings.size
    used = []

    def first_writes(crowded: bool) -> Result:
        with peer.pool(size) as pool, peer.server(pool) as server:
            room = peer.status(pool)["free"]
            peer.create(pool, VOLUME, size)
            if crowded:
                ballast = int(room * 0.98) // MIB * MIB
                peer.create(pool, "ballast", ballast)
                fio.fill(settings, [export(server, "ballast")], ballast)
                trim = Job("trim", "randtrim", BLOCK, 32, extra={"io_size": int(room * 0.08) // BLOCK * BLOCK})
                fio.measure(settings, Load(trim, export(server, "ballast"), ballast, whole=True))
                peer.settle(pool)
                status = peer.status(pool)
                used.append(1 - (status["free"] + status["pending_free"]) / room)
            offsets = fio.scattered(size)[:int(room * 0.06) // BLOCK]
            return fio.measure(settings, Load(JOBS["first"], export(server), size, offsets))

    cases: dict[str, Callable[[], Result]] = {
        "An empty pool": lambda: first_writes(False),
        "A full pool, free only in single blocks": lambda: first_writes(True),
    }
    text = against_first(settings, "A full, fragmented pool", cases, f"{JOBS['first'].title}.")
    return text + f"The full pool was {min(used):.0%} used when the writes began.\n\n"


def sequential_after_random(settings: Settings) -> str:
    peers: Sequence[Peer] = [softpools(settings)[0], qcow2s(settings)[0]]
    cases: dict[str, Callable[[], Result]] = {}
    with contextlib.ExitStack() as stack:

        def prepare(peer: Peer, in_order: bool) -> Callable[[], Result]:
            target = stack.enter_context(peer.serve(stack.enter_context(peer.image(settings.size))))
            fio.fill(settings, [target], settings.size, in_order)
            return lambda: fio.measure(settings, Load(JOBS["large-read"], target, settings.size))

        for peer in peers:
            cases[f"{peer.name}, written in order"] = prepare(peer, True)
            cases[f"{peer.name}, written at random"] = prepare(peer, False)
        text = against_first(settings, "Sequential reads after random writes", cases, f"{JOBS['large-read'].title}.")
    return text
