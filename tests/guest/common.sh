# shellcheck shell=bash
# Shared by the scripts that run in a guest. Each takes the package from $PACKAGE.
set -euo pipefail
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND"' ERR
set -E

step() { echo "[${SECONDS} s] $*"; }

# Retries a command for up to a minute.
eventually() {
  for _ in $(seq 300); do
    if "$@" > /dev/null 2>&1; then return; fi
    sleep 0.2
  done
  "$@"
}

refused() { if "$@"; then echo "this should have failed: $*"; false; fi; }

# field NAME: the first number of that name in the JSON on stdin.
field() { awk -F '[:,] *' -v name="\"$1\"" 'index($1, name) && !seen++ {print $2}'; }

detach() {
  nbd-client -d "$1" > /dev/null
  eventually test ! -e "/sys/block/${1#/dev/}/pid"
}
