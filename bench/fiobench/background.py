"""What a scrub, a large removal and a sweep cost a client."""
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from . import fio
from .client import attach, write_block
from .fio import JOBS, Load, Result
from .peers import VOLUME, export, softpools
from .scale import MAP_STRIDE, against_first
from .servers import Server
from .settings import TIB, Settings, run

# With one block each. Their number sets the length of a sweep.
LEAVES = 100_000


class Cases:
    """Each case has a server of its own, and notes whether its work lasted for the whole measurement."""

    def __init__(self, settings: Settings, pool: Path) -> None:
        self.settings, self.pool, self.peer = settings, pool, softpools(settings)[0]
        self.ended_early: set[str] = set()

    def prepare(self) -> None:
        self.peer.create(self.pool, VOLUME, self.settings.size)
        self.peer.create(self.pool, "wide", 64 * TIB)
        with self.peer.server(self.pool) as server:
            fio.fill(self.settings, [export(server)], self.settings.size)
            places = fio.scattered(64 * TIB, MAP_STRIDE)[:LEAVES]
            fio.measure(self.settings, Load(JOBS["first"], export(server, "wide"), 64 * TIB, places, whole=True))

    def quiet_client(self, server: Server) -> Result:
        return fio.measure(self.settings, Load(JOBS["read-1"], export(server), self.settings.size))

    def alone(self) -> Result:
        with self.peer.server(self.pool) as server:
            return self.quiet_client(server)

    def beside_scrub(self) -> Result:
        command = [str(word) for word in self.peer.command("scrub", self.pool)]
        with self.peer.server(self.pool) as server, subprocess.Popen(command, stdout=subprocess.DEVNULL) as scrub:
            try:
                result = self.quiet_client(server)
                if scrub.poll():
                    sys.exit("bench: the scrub failed")
                if scrub.poll() == 0:
                    self.ended_early.add("scrub")
                return result
            finally:
                scrub.terminate()

    def beside_removal(self) -> Result:
        peer, pool, size = self.peer, self.pool, self.settings.size
        with peer.server(pool) as server:
            peer.create(pool, "doomed", size)
            job = replace(JOBS["first"], extra={"end_fsync": 1})
            fio.measure(self.settings, Load(job, export(server, "doomed"), size, whole=True))
            run(*peer.command("remove", pool, "doomed"))
            # Freeing begins only once the removal's last step is durable.
            deadline = time.monotonic() + 60
            while not 0 < peer.status(pool)["pending_free"] < size and time.monotonic() < deadline:
                time.sleep(0.01)
            result = self.quiet_client(server)
            if not peer.status(pool)["pending_free"]:
                self.ended_early.add("removal")
            peer.settle(pool)
            return result

    def beside_sweep(self) -> Result:
        with self.peer.server(self.pool) as server, attach(server.address, "wide") as connection:
            write_block(connection, 0)
            run(*self.peer.command("label", self.pool, "wide", f"killed={server.process.pid}"))
            server.process.kill()
        with self.peer.server(self.pool) as server:
            result = self.quiet_client(server)
            if not self.peer.status(self.pool)["sweep"]:
                self.ended_early.add("sweep")
            while self.peer.status(self.pool)["sweep"]:
                time.sleep(0.05)
            return result


def scenario(settings: Settings) -> str:
    with softpools(settings)[0].pool(TIB) as pool:
        each = Cases(settings, pool)
        each.prepare()
        cases: dict[str, Callable[[], Result]] = {
            "Alone": each.alone,
            "Beside a scrub": each.beside_scrub,
            "Beside the removal of a volume of scattered blocks": each.beside_removal,
            "Beside a sweep": each.beside_sweep,
        }
        text = against_first(settings, "A quiet client and background work", cases, f"{JOBS['read-1'].title}.")
    return text + "".join(f"The {name} ended before its measurement did.\n\n" for name in sorted(each.ended_early))
