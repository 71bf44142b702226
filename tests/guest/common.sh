# shellcheck shell=bash
# Shared by the scripts that run in a guest. Each takes the package from $PACKAGE.
set -euo pipefail
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND"' ERR
set -E

step() { echo "[${SECONDS} s] $*"; }

unpack_package() {
  dpkg-deb -x "$PACKAGE" /tmp/package
  PATH=/tmp/package/usr/bin:$PATH
}

# Retries a command for up to a minute.
eventually() {
  local end=$((SECONDS + 60))
  while [ $SECONDS -lt $end ]; do
    if "$@" > /dev/null 2>&1; then return; fi
    sleep 0.2
  done
  "$@"
}

refused() { if "$@"; then echo "this should have failed: $*"; false; fi; }

# lacks PATTERN FILE. A file that cannot be read does not pass.
lacks() { local status=0; grep "$@" || status=$?; [ $status = 1 ]; }

# field NAME: the first number of that name in the JSON on stdin.
field() { awk -F '[:,] *' -v name="\"$1\"" 'index($1, name) && !seen++ {print $2}'; }

detach() {
  nbd-client -d "$1" > /dev/null
  eventually test ! -e "/sys/block/${1#/dev/}/pid"
}

# attach ARGUMENTS: runs nbd-client. Just after a detach, udev's probe can still hold the device for a moment.
attach() {
  local end=$((SECONDS + 60)) output
  until output=$(nbd-client "$@" 2>&1); do
    [[ $output == *'Failed to setup device'* && $SECONDS -lt $end ]] || { echo "$output"; return 1; }
    sleep 0.2
  done
}
