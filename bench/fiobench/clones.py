"""Small writes into a fresh clone of a full volume, against qcow2 overlays: speed, space, and reads afterwards."""
import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from . import fio
from .fio import EACH_ONCE, Job, Load, Result
from .peers import softpools
from .report import ratio, section, whole
from .rounds import medians
from .settings import MIB, PAGE, Settings, note
from .templates import SPACE_HEADINGS, Backing, InPool, Template, briefly, overlays, reads, written

RANDOM = Job("4 KiB random writes, depth 32", "randwrite", PAGE, 32, extra=EACH_ONCE)
WRITES = [
    RANDOM,
    replace(RANDOM, title="One 4 KiB write, then FLUSH", depth=1, flush=True),
    replace(RANDOM, title="4 KiB sequential writes, depth 32", pattern="write"),
]
COUNTED_WRITES = 5000


def space_and_reads(settings: Settings, templates: Mapping[str, Template]) -> Iterator[str]:
    size = settings.template_size
    payload = min(COUNTED_WRITES * PAGE, size)
    job = replace(RANDOM, extra={**EACH_ONCE, "io_size": payload, "end_fsync": 1})
    with contextlib.ExitStack() as stack:
        clones = {name: stack.enter_context(template.clone()) for name, template in templates.items()}
        for clone in clones.values():
            with clone.serve() as target:
                fio.measure(settings, Load(job, target, size, whole=True))
        rows = [[name, *clone.space().cells(payload)] for name, clone in clones.items()]
        title = f"{payload // PAGE:,} random 4 KiB writes"
        remark = f"From before the clone is made until its server has stopped, against {payload / MIB:.1f} MiB written."
        yield section(f"Space for {title}", ["Clone", *SPACE_HEADINGS], rows, remark)
        # Overlays share their backing file, which is read once for all of them.
        originals = {template.image: template.serve for template in templates.values()}
        pairs = {name: (originals[templates[name].image], clone.serve) for name, clone in clones.items()}
        yield reads(settings, f"Reads after {title}", size, pairs)


def writes(settings: Settings, templates: Mapping[str, Template], ours: str) -> str:
    def write(job: Job, template: Template) -> Result:
        with template.clone() as clone, clone.serve() as target:
            result = fio.measure(settings, Load(job, target, settings.template_size))
        note(f"{job.title}: {template.peer.name}: {whole(result.iops)} IOPS")
        return result

    rows, kinds = [], overlays(settings)
    for job in WRITES:
        results = medians(settings, {name: partial(write, job, each) for name, each in templates.items()}, fio.median)
        mine = results[ours].iops
        theirs = [max(results[peer.name].iops for peer in peers) for peers in kinds.values()]
        cells = [cell for iops in theirs for cell in (whole(iops), ratio(mine, iops))]
        rows.append([job.title, whole(mine), *cells, f"**{ratio(mine, max(theirs))}**"])
    headings = ["Job", ours, *(heading for kind in kinds for heading in (kind, "Ratio")), "Against the best"]
    remark = (
        f"IOPS in runs of {settings.seconds:g} s, each on a new clone of a full volume of "
        f"{settings.template_size // MIB} MiB. Each overlay has the faster of io_uring and native AIO."
    )
    return section("Writes into a fresh clone", headings, rows, remark)


def scenario(settings: Settings) -> Iterator[str]:
    settings, size = briefly(settings), settings.template_size
    ours, kinds = softpools(settings)[0], overlays(settings)
    set_ups = [peer for peers in kinds.values() for peer in peers]
    with written(ours, size) as pool, written(set_ups[0], size) as base:
        templates: dict[str, Template] = {ours.name: InPool(ours, pool)}
        # Space comes first: blocks that an earlier clone left in the host file would hide some of it.
        one_of_each = {kind: Backing(peers[0], base, size) for kind, peers in kinds.items()}
        yield from space_and_reads(settings, {**templates, **one_of_each})
        templates.update({peer.name: Backing(peer, base, size) for peer in set_ups})
        yield writes(settings, templates, ours.name)
