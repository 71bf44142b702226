"""What one run of the benchmark was asked to do, and helpers that all of it shares."""
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40

# The unit in which both softpool and qcow2 allocate.
BLOCK = 64 * KIB
# A small write.
PAGE = 4 * KIB


@dataclass(frozen=True)
class Settings:
    binary: Path
    folder: Path
    seconds: float
    rounds: int
    size: int
    fresh_size: int
    template_size: int
    aged_size: int
    snapshot_rounds: int
    tcp: bool
    vhost_user: bool
    loop: bool
    workers: list[int]
    tree: Path


def run(*command: object) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode != 0:
        sys.exit(f"bench: {' '.join(words)[:500]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def timed(*command: object) -> float:
    start = time.perf_counter()
    run(*command)
    return time.perf_counter() - start


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
