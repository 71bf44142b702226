"""The fio jobs against every peer, in alternating rounds."""
import contextlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from . import fio
from .fio import Job, Load, Result
from .peers import BareFile, Peer, Qcow2, Softpool
from .report import chart, ratio, section, whole
from .rounds import medians
from .settings import Settings, note

# Medians, by job title and peer name.
Figures = dict[str, dict[str, Result]]
RATIO_HEADINGS = ["Speed", "p99 latency", "p99.9", "CPU per request"]


def measure_jobs(settings: Settings, jobs: Sequence[Job], peers: Sequence[Peer]) -> Figures:
    figures: Figures = {}
    with contextlib.ExitStack() as images:
        filled: dict[str, Path] = {}
        for peer in peers if any(not job.fresh for job in jobs) else []:
            note(f"filling: {peer.name}")
            filled[peer.name] = images.enter_context(peer.image(settings.size))
            with peer.serve(filled[peer.name]) as target:
                fio.fill(settings, [target], settings.size)

        def measure(job: Job, peer: Peer) -> Result:
            size = settings.fresh_size if job.fresh else settings.size
            with contextlib.ExitStack() as turn:
                image = turn.enter_context(peer.image(size)) if job.fresh else filled[peer.name]
                target = turn.enter_context(peer.serve_clone(image, size) if job.cloned else peer.serve(image))
                result = fio.measure(settings, Load(job, target, size))
            note(f"{job.title}: {peer.name}: {whole(result.iops)} IOPS")
            return result

        for job in jobs:
            cases = {peer.name: partial(measure, job, peer) for peer in peers}
            figures[job.title] = medians(settings, cases, fio.median)
    return figures


def best_qcow2(results: dict[str, Result], peers: Sequence[Peer]) -> Result:
    return max((results[peer.name] for peer in peers if isinstance(peer, Qcow2)), key=lambda result: result.iops)


def comparison(mine: Result, theirs: Result) -> list[str]:
    p99 = ratio(mine.p99_microseconds, theirs.p99_microseconds)
    p999 = ratio(mine.p999_microseconds, theirs.p999_microseconds)
    cpu = ratio(mine.cpu_microseconds, theirs.cpu_microseconds)
    return [whole(mine.iops), whole(theirs.iops), f"**{ratio(mine.iops, theirs.iops)}**", p99, p999, cpu]


def tables(figures: Figures, peers: Sequence[Peer]) -> str:
    def of(title: str, field: str, shown: Sequence[Peer], digits: int) -> str:
        rows = [
            [job, *(f"{getattr(results[peer.name], field):,.{digits}f}" for peer in shown)]
            for job, results in figures.items()
        ]
        return section(title, ["Job", *(peer.name for peer in shown)], rows)

    text = ""
    for ours in [peer for peer in peers if isinstance(peer, Softpool) and has_qcow2(peers)]:
        rows = [[job, *comparison(results[ours.name], best_qcow2(results, peers))] for job, results in figures.items()]
        headings = ["Job", "softpool IOPS", "qcow2 IOPS", *RATIO_HEADINGS]
        remark = "Against the fastest qcow2 set-up for each job. For latency and CPU, less is better."
        text += section(f"Ratios: {ours.name}", headings, rows, remark)
    text += of("IOPS", "iops", peers, 0) + of("p99 latency, µs", "p99_microseconds", peers, 0)
    servers = [peer for peer in peers if not isinstance(peer, BareFile)]
    return text + of("Server CPU per request, µs", "cpu_microseconds", servers, 1)


def between(figures: Figures, new: Peer, old: Peer) -> str:
    rows = [[job, *comparison(results[new.name], results[old.name])] for job, results in figures.items()]
    headings = ["Job", "This binary, IOPS", "The other, IOPS", *RATIO_HEADINGS]
    remark = f"{new.settings.binary} against {old.settings.binary}. For latency and CPU, less is better."
    return section("Two binaries", headings, rows, remark)


def has_qcow2(peers: Sequence[Peer]) -> bool:
    return any(isinstance(peer, Qcow2) for peer in peers)


def draw(settings: Settings, figures: Figures, peers: Sequence[Peer]) -> str:
    shown = [peer.name for peer in peers if not isinstance(peer, Qcow2)]
    ratios = {
        job: {name: results[name].iops / best_qcow2(results, peers).iops for name in shown}
        for job, results in figures.items()
    }
    peer = "qemu-storage-daemon" if settings.vhost_user else "qemu-nbd"
    return chart(f"IOPS as a multiple of {peer} with qcow2", ratios)
