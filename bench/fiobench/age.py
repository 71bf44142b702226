"""Scenarios that look for cliffs with age: a clone that is wholly rewritten, and one with many snapshots behind it."""
import random
import statistics
from collections.abc import Iterator
from dataclasses import replace

from . import fio
from .client import flushed_writes, play
from .clones import RANDOM
from .fio import Load
from .peers import CLONE, softpools
from .report import milliseconds, ratio, section, whole
from .settings import MIB, PAGE, Settings, timed
from .templates import SPACE_HEADINGS, InPool, briefly, reads, written

KEPT_SNAPSHOTS = 10
WRITES_IN_A_ROUND = 200


def rewritten(settings: Settings) -> Iterator[str]:
    peer, size = softpools(settings)[0], settings.aged_size
    offsets, job = fio.scattered(size, PAGE), replace(RANDOM, extra={"end_fsync": 1})
    quarter = len(offsets) // 4
    parts = [offsets[first:first + quarter] for first in range(0, len(offsets), quarter)]
    with written(peer, size) as pool, (template := InPool(peer, pool)).clone() as clone:
        with clone.serve() as target:
            rates = [fio.measure(settings, Load(job, target, size, part, whole=True)).iops for part in parts]
        row = [f"{size // MIB} MiB", *map(whole, [statistics.harmonic_mean(rates), *rates]), *clone.space().cells(size)]
        headings = ["Size", "IOPS", *(f"Quarter {number}" for number in range(1, 5)), *SPACE_HEADINGS]
        remark = "One pass of random 4 KiB writes at depth 32, each 4 KiB once. Space is against the clone's size."
        yield section("A clone that is wholly rewritten", headings, [row], remark)
        yield reads(briefly(settings), "Reads of the rewritten clone", size, {peer.name: (template.serve, clone.serve)})


def snapshot_rounds(settings: Settings) -> Iterator[str]:
    peer, size, count = softpools(settings)[0], settings.aged_size, settings.snapshot_rounds
    chance = random.Random(1)
    batches = [chance.sample(range(0, size, PAGE), WRITES_IN_A_ROUND) for _ in range(KEPT_SNAPSHOTS + count)]
    times: list[list[float]] = []
    with written(peer, size) as pool, (template := InPool(peer, pool)).clone() as clone:
        with clone.serve() as target, target.attach() as connection:
            for number, batch in enumerate(batches):
                steps = [timed(*peer.command("snapshot", pool, f"{CLONE}@{number}"))]
                steps.append(play(connection, flushed_writes(batch)).seconds)
                if number >= KEPT_SNAPSHOTS:
                    steps.append(timed(*peer.command("remove", pool, f"{CLONE}@{number - KEPT_SNAPSHOTS}")))
                    times.append([*steps, sum(steps)])
        tenth, rows = max(count // 10, 1), []
        names = ["`snapshot`", f"{WRITES_IN_A_ROUND} random 4 KiB writes and a FLUSH", "`remove`", "The whole round"]
        for name, each in zip(names, zip(*times)):
            early, late = statistics.median(each[:tenth]), statistics.median(each[-tenth:])
            rows.append([name, milliseconds(early), milliseconds(late), ratio(late, early), milliseconds(max(each))])
        headings = ["Step", f"First {tenth}", f"Last {tenth}", "Ratio", "Worst of all"]
        remark = f"Medians, on a clone of a full volume of {size // MIB} MiB that keeps {KEPT_SNAPSHOTS} snapshots."
        yield section(f"{count:,} rounds of snapshot, writes and removal", headings, rows, remark)

        # The oldest snapshot holds one version of each page written before it. Every later write is held too.
        held = PAGE * (len(set().union(*batches[:count])) + KEPT_SNAPSHOTS * WRITES_IN_A_ROUND)
        row = [f"{held / MIB:,.1f} MiB", *clone.space().cells(held)]
        remark = "Against the written data that the clone and its snapshots still hold."
        yield section("Space after those rounds", ["Data held", *SPACE_HEADINGS], [row], remark)
        yield reads(briefly(settings), "Reads after those rounds", size, {peer.name: (template.serve, clone.serve)})
