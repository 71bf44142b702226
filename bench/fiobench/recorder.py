"""Records what a kernel's ext4 sends while it unpacks and deletes small files in a clone. Boots a guest."""
import argparse
import json
import lzma
import shlex
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from .replay import TRACE
from .servers import Address, started
from .settings import GIB, KIB, REPOSITORY, run

SIZE = 4 * GIB
LARGEST_FILE = 64 * KIB
FILES_IN_A_PACKAGE = 100

# Like a package manager, it syncs after each package.
WORKLOAD = """
. tests/guest/common.sh
"$binary" serve /dev/nvme0n1 --listen unix:/run/server 2> /run/server.log &
eventually test -S /run/server
"$python" -I bench/fiobench/proxy.py /run/proxy /run/server /run/trace &
eventually test -S /run/proxy
echo "# Linux $(uname -r)" >> /run/trace
echo "phase Unpack" >> /run/trace
attach -unix /run/proxy /dev/nbd0 -N clone -timeout 600
mount -o discard /dev/nbd0 /mnt
for package in "$packages"/*.tar; do tar -xf "$package" -C /mnt; sync -f /mnt; done
echo "phase Delete" >> /run/trace
for package in "$packages"/*.list; do (cd /mnt && xargs -0 rm < "$package"); sync -f /mnt; done
umount /mnt
detach /dev/nbd0
sed 's/^/trace: /' /run/trace
"""


def make_packages(tree: Path, template: Path, packages: Path) -> int:
    """Packs the tree's small files, and returns their number. The template gets all but every second package."""
    shutil.copytree(tree, template, symlinks=True)
    packages.mkdir()
    files = [path for path in sorted(template.rglob("*")) if path.is_file() and not path.is_symlink()]
    small = [path.relative_to(template) for path in files if path.stat().st_size <= LARGEST_FILE]
    for number, first in enumerate(range(0, len(small), FILES_IN_A_PACKAGE)):
        names = small[first:first + FILES_IN_A_PACKAGE]
        (packages / f"{number:05}.list").write_bytes(b"\0".join(map(bytes, names)))
        with tarfile.open(packages / f"{number:05}.tar", "w", format=tarfile.GNU_FORMAT) as archive:
            for name in names:
                archive.add(template / name, name)
        for name in names if number % 2 else []:
            (template / name).unlink()
    return len(small)


def allocated_ranges(binary: Path, pool: Path) -> list[str]:
    address = Address(pool.with_suffix(".sock"), None)
    with started([binary, "serve", pool, "--listen", f"unix:{address.path}"], address):
        extents = json.loads(run("nbdinfo", "--map", "--json", address.uri("template")))
    return [f"data {extent['offset']} {extent['length']}" for extent in extents if not extent["type"] & 1]


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/record-trace", description=__doc__)
    parser.add_argument("binary", type=Path, help="softpool, which makes the template and serves the clone")
    parser.add_argument("--tree", type=Path, default="/usr/include", help="the files (default: /usr/include)")
    arguments = parser.parse_args()
    needed = {"nbdinfo": "libnbd-bin", "nbd-client": "nbd-client"}
    if missing := [package for program, package in needed.items() if not shutil.which(program)]:
        sys.exit(f"bench: install {' '.join(missing)}")
    binary = arguments.binary.resolve()
    with tempfile.TemporaryDirectory(prefix="softpool-bench-", dir="/var/tmp") as folder:
        pool, template, packages, script = (Path(folder, name) for name in ("pool", "template", "packages", "script"))
        count = make_packages(arguments.tree, template, packages)
        run(binary, "init", pool, "--size", SIZE)
        run(binary, "create", pool, "template", "--size", SIZE, "--from", template)
        run(binary, "clone", pool, "template", "clone", "--keep-uuid")
        lines = [f"# {count:,} files of {arguments.tree}", f"size {SIZE}", *allocated_ranges(binary, pool)]
        paths = {"binary": binary, "python": sys.executable, "packages": packages}
        script.write_text("".join(f"{name}={shlex.quote(str(path))}\n" for name, path in paths.items()) + WORKLOAD)
        output = run("env", "--chdir", REPOSITORY, "tests/tools/in-guest", "--nvme", pool, "--timeout", 1200, script)
    lines += [line.removeprefix("trace: ") for line in output.splitlines() if line.startswith("trace: ")]
    TRACE.write_bytes(lzma.compress("".join(f"{line}\n" for line in lines).encode()))
    print(f"Wrote {len(lines):,} lines to {TRACE}.")
