"""`attach` and `mount` against nbd-client and mount(8). It needs root, and a kernel with the NBD driver."""
import statistics
import time
from functools import partial
from pathlib import Path

from .peers import VOLUME, softpools
from .report import milliseconds, ratio, section
from .rounds import medians
from .settings import GIB, Settings, run, timed

# Apart from those that the kernel picks for `attach`.
DEVICE = "/dev/nbd15"


def scenario(settings: Settings) -> str:
    peer, folder, rows = softpools(settings)[0], settings.folder / "mounted", []
    folder.mkdir()
    with peer.pool(4 * GIB) as pool, peer.server(pool) as server:
        run(*peer.command("create", pool, VOLUME, "--size", GIB))

        def ours(mounts: bool) -> float:
            seconds = timed(*(peer.command("mount", pool, VOLUME, folder) if mounts else peer.command("attach", pool, VOLUME)))
            run(*peer.command("detach", pool, "--all"))
            return seconds

        def theirs(mounts: bool) -> float:
            seconds = timed("nbd-client", "-unix", server.address.path, DEVICE, "-N", VOLUME)
            if mounts:
                seconds += timed("mount", DEVICE, folder)
                run("umount", folder)
            run("nbd-client", "-d", DEVICE)
            while Path("/sys/block", Path(DEVICE).name, "pid").exists():
                time.sleep(0.01)
            return seconds

        for title, mounts in [("`attach`; nbd-client", False), ("`mount`; nbd-client and mount", True)]:
            cases = {way.__name__: partial(way, mounts) for way in (ours, theirs)}
            results: dict[str, float] = medians(settings, cases, statistics.median)
            mine, other = results.values()
            rows.append([title, milliseconds(mine), milliseconds(other), f"**{ratio(mine, other)}**"])
    return section("Attaching", ["Commands", "softpool", "By hand", "Time"], rows, "On a running server. Less is better.")
