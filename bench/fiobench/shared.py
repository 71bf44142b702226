"""Random reads through a clone whose template is hot: in softpool's read cache, or in the host's page cache."""
import contextlib
from dataclasses import replace
from functools import partial

from . import fio
from .fio import JOBS, Job, Load
from .peers import Peer, Qcow2, softpools
from .report import ratio, section, whole
from .rounds import medians
from .settings import BLOCK, MIB, Settings
from .templates import written

HOT = 256 * MIB


def scenario(settings: Settings) -> str:
    ours = softpools(settings)[0]
    # Native AIO needs direct I/O.
    theirs = [Qcow2(settings, f"qcow2, {aio}", aio=aio, caches_backing=True) for aio in ("io_uring", "threads")]
    rows = []
    with written(ours, HOT) as pool, written(replace(theirs[0], caches_backing=False), HOT) as base:
        with contextlib.ExitStack() as stack:
            peers: list[Peer] = [ours, *theirs]
            clones = {it.name: stack.enter_context(it.serve_clone(pool if it is ours else base, HOT)) for it in peers}
            for target in clones.values():
                fio.measure(settings, Load(Job("warm-up", "read", BLOCK, 8), target, HOT, whole=True))
            for job in (JOBS["read-1"], JOBS["read"]):
                cases = {name: partial(fio.measure, settings, Load(job, it, HOT)) for name, it in clones.items()}
                results = medians(settings, cases, fio.median)
                mine, best = results[ours.name].iops, max(results[peer.name].iops for peer in theirs)
                rows.append([job.title, whole(mine), whole(best), f"**{ratio(mine, best)}**"])
    remark = f"{HOT // MIB} MiB, read once before. The overlay has the faster of io_uring and threads."
    return section("Reads of a hot template", ["Job", "softpool, IOPS", "qcow2, IOPS", "Ratio"], rows, remark)
