"""Replays on a clone what a kernel's ext4 sent while it unpacked and deleted small files. See bench/record-trace."""
import lzma
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from .client import DEPTH, FLUSH, WRITE, Played, Request, play
from .peers import Target, softpools
from .report import milliseconds, ratio, section
from .rounds import medians
from .settings import MIB, REPOSITORY, Settings
from .templates import SPACE_HEADINGS, Backing, InPool, Space, Template, overlays, written

# Lines of "# ORIGIN", "size BYTES", "data OFFSET LENGTH", "phase NAME", and NBD's "COMMAND FLAGS OFFSET LENGTH".
TRACE = REPOSITORY / "bench/ext4.trace.xz"


@dataclass
class Trace:
    origin: list[str] = field(default_factory=list)
    size: int = 0
    # Writes that give a template the allocated ranges of the recorded one.
    template: list[Request] = field(default_factory=list)
    phases: dict[str, list[Request]] = field(default_factory=dict)

    def write_template(self, target: Target) -> None:
        with target.attach() as connection:
            play(connection, [*self.template, Request(FLUSH, 0, 0, 0)])


def load() -> Trace:
    trace = Trace()
    for line in lzma.decompress(TRACE.read_bytes()).decode().splitlines():
        kind, rest = line.split(" ", 1)
        if kind == "#":
            trace.origin.append(rest)
        elif kind == "size":
            trace.size = int(rest)
        elif kind == "data":
            start, length = map(int, rest.split())
            end = start + length
            trace.template += [Request(WRITE, 0, at, min(MIB, end - at)) for at in range(start, end, MIB)]
        elif kind == "phase":
            phase = trace.phases[rest] = []
        else:
            phase.append(Request(*map(int, line.split())))
    return trace


# For each phase, its replay and the clone's space after it.
Outcome = dict[str, tuple[Played, Space]]


def replay(trace: Trace, template: Template) -> Outcome:
    outcome: Outcome = {}
    with template.clone() as clone:
        for name, requests in trace.phases.items():
            with clone.serve() as target, target.attach() as connection:
                played = play(connection, requests)
            outcome[name] = played, clone.space()
    return outcome


def median(outcomes: Sequence[Outcome]) -> Outcome:
    """For each phase, the round of median time."""

    def middle(phases: list[tuple[Played, Space]]) -> tuple[Played, Space]:
        seconds = statistics.median_high(played.seconds for played, _ in phases)
        return next(phase for phase in phases if phase[0].seconds == seconds)

    return {name: middle([outcome[name] for outcome in outcomes]) for name in outcomes[0]}


def scenario(settings: Settings) -> str:
    trace, ours, kinds = load(), softpools(settings)[0], overlays(settings)
    set_ups = [peer for peers in kinds.values() for peer in peers]

    def in_new_pool() -> Outcome:
        """Blocks that an earlier clone left in the host file would hide some of the space."""
        with written(ours, trace.size, trace.write_template) as pool:
            return replay(trace, InPool(ours, pool))

    with written(set_ups[0], trace.size, trace.write_template) as base:
        cases = {peer.name: partial(replay, trace, Backing(peer, base, trace.size)) for peer in set_ups}
        outcomes = medians(settings, {ours.name: in_new_pool, **cases}, median)
    rows, payload, counts = [], 0, []
    for phase, requests in trace.phases.items():
        payload += sum(each.length for each in requests if each.command == WRITE)
        counts.append(f"{phase}: {len(requests):,} requests, {payload / MIB:.1f} MiB written by its end.")
        results = {ours.name: outcomes[ours.name][phase]}
        for kind, peers in kinds.items():
            results[kind] = min((outcomes[peer.name][phase] for peer in peers), key=lambda it: it[0].seconds)
        for name, (played, space) in results.items():
            times = [milliseconds(played.seconds), ratio(played.seconds, results[ours.name][0].seconds)]
            busy = f"{played.client_cpu_seconds / played.seconds:.0%}"
            rows.append([f"{phase}: {name}", *times, busy, *space.cells(payload)])
    remark = (
        f"{', '.join(trace.origin)}. {' '.join(counts)} Up to {DEPTH} requests are in flight between flushes. Space "
        "is against the bytes written so far. Each overlay has the faster of io_uring and native AIO."
    )
    headings = ["Phase", "Time", "Against softpool", "Client busy", *SPACE_HEADINGS]
    return section("ext4 unpacks and deletes small files in a clone", headings, rows, remark)
