"""Templates and their clones, alike for softpool and for qcow2 overlays."""
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from . import fio
from .fio import JOBS, Job, Load, Result
from .peers import CLONE, VOLUME, Peer, Qcow2, Softpool, Target
from .report import ratio, section, whole
from .rounds import medians
from .servers import allocated
from .settings import MIB, Settings, run

# Starts a server on a volume, for as long as the context lasts.
Serve = Callable[[], contextlib.AbstractContextManager[Target]]


@dataclass(frozen=True)
class Space:
    """In bytes: the host file's allocated blocks, and for softpool the `used` of `status`."""

    host: int
    used: int | None = None

    def cells(self, base: int) -> list[str]:
        sizes = (self.used, self.host)
        return ["" if size is None else f"{size / MIB:,.1f} MiB, {ratio(size, base)}" for size in sizes]


SPACE_HEADINGS = ["Rise of `used`", "Rise of the host file"]


@dataclass(frozen=True)
class Clone:
    serve: Serve
    # All that was taken since just before the clone was made. Ask while no server runs.
    space: Callable[[], Space]


class Template(ABC):
    peer: Peer
    image: Path

    def serve(self) -> contextlib.AbstractContextManager[Target]:
        return self.peer.serve(self.image)

    @abstractmethod
    def clone(self) -> contextlib.AbstractContextManager[Clone]:
        """A fresh clone. When the context ends it is gone, and its space is free."""


@dataclass
class InPool(Template):
    peer: Softpool
    image: Path

    @contextlib.contextmanager
    def clone(self) -> Iterator[Clone]:
        peer, pool = self.peer, self.image
        used, host = peer.settled_status(pool)["used"], allocated(pool)

        def space() -> Space:
            return Space(used=peer.settled_status(pool)["used"] - used, host=allocated(pool) - host)

        run(*peer.command("clone", pool, VOLUME, CLONE))
        yield Clone(partial(peer.serve, pool, CLONE), space)
        run(*peer.command("remove", pool, CLONE, "--snapshots"))
        peer.settled_status(pool)
        run("sync", "--file-system", peer.settings.folder)


@dataclass
class Backing(Template):
    peer: Qcow2
    image: Path
    size: int

    @contextlib.contextmanager
    def clone(self) -> Iterator[Clone]:
        with self.peer.image(self.size, self.image) as overlay:
            yield Clone(partial(self.peer.serve, overlay), lambda: Space(allocated(overlay)))


@contextlib.contextmanager
def written(peer: Peer, size: int, write: Callable[[Target], object] | None = None) -> Iterator[Path]:
    """An image that `write` has written. By default it is full."""
    with peer.image(size) as image:
        with peer.serve(image) as target:
            if write:
                write(target)
            else:
                fio.fill(peer.settings, [target], size)
        yield image


def overlays(settings: Settings) -> dict[str, list[Qcow2]]:
    """The set-ups of each kind of overlay."""
    return {
        kind: [Qcow2(settings, f"{kind}, {aio}", aio=aio, extended_l2=extended) for aio in ("io_uring", "native")]
        for kind, extended in {"qcow2": False, "qcow2 extended L2": True}.items()
    }


def briefly(settings: Settings) -> Settings:
    """For scenarios of many runs."""
    return replace(settings, seconds=settings.seconds / 2)


def reads(settings: Settings, title: str, size: int, pairs: Mapping[str, tuple[Serve, Serve]]) -> str:
    """Reads each pair's template and clone in alternating rounds."""

    def read(job: Job, serve: Serve) -> Result:
        with serve() as target:
            return fio.measure(settings, Load(job, target, size))

    rows = []
    for job in (JOBS["read"], JOBS["large-read"]):
        warm = replace(job, extra={"ramp_time": f"{settings.seconds * 200:.0f}ms"})
        volumes = dict.fromkeys(serve for pair in pairs.values() for serve in pair)
        results = medians(settings, {serve: partial(read, warm, serve) for serve in volumes}, fio.median)
        for name, pair in pairs.items():
            template, clone = (results[serve].iops for serve in pair)
            rows.append([f"{job.title}: {name}", whole(template), whole(clone), f"**{ratio(clone, template)}**"])
    remark = f"Runs of {settings.seconds:g} s, each on a new server after a warm-up of a fifth of that."
    return section(title, ["Job", "Template, IOPS", "Clone, IOPS", "Ratio"], rows, remark)
