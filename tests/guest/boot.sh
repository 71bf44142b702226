#!/usr/bin/env bash
# Volumes that fstab has mounted at boot, in a guest with little memory. The caller looks at them after the reboot.
# shellcheck source=tests/guest/service.sh
. tests/guest/service.sh

step "fstab's lines are mounted, through the pool's service or with a server of their own"
eventually findmnt /srv/job
findmnt /srv/data
findmnt /srv/other
systemctl is-active softpool
lacks -i 'ordering cycle' <(journalctl -b -o cat)
mount -a
[ "$(grep -c '^/dev/nbd' /proc/mounts)" = 3 ]
mount -o remount,ro /srv/data
refused touch /srv/data/file
mount -o remount,rw /srv/data

step "they outlive a restart and an upgrade, the scratch clone too"
head -c 2M /dev/urandom > /tmp/precious
# Its files were only unpacked, so this is not yet an upgrade.
install_package
for action in 'systemctl restart softpool' install_package; do
  cp /tmp/precious /srv/job/early
  sync
  (for _ in $(seq 30); do dd if=/tmp/precious of=/srv/data/busy bs=256k oflag=direct status=none; done) & writer=$!
  old=$(main_pid)
  $action
  [ "$(main_pid)" != "$old" ]
  wait $writer
  echo 3 > /proc/sys/vm/drop_caches
  cmp /tmp/precious /srv/job/early
  cmp /tmp/precious /srv/data/busy
done
lacks 'I/O error' <(dmesg)

step "a buffered write of twice the memory finishes, with a background server"
megabytes=$(awk '/MemTotal/ {print int($2 * 2 / 1024)}' /proc/meminfo)
for _ in $(seq $((megabytes / 16 + 1))); do cat /tmp/precious{,,,,,,,}; done > /srv/other/large
sync
[ "$(stat -c %s /srv/other/large)" -ge $((megabytes << 20)) ]
rm /srv/other/large

step "a stop of the service unmounts first, and a mount starts it again"
echo stopped > /srv/data/unsynced
systemctl stop softpool
refused findmnt /srv/data
[ "$(softpool files get @ default /unsynced)" = stopped ]
softpool check @
systemctl start srv-data.mount
systemctl stop softpool
mkdir /srv/by-hand
softpool mount @ by-hand /srv/by-hand
systemctl is-active softpool
systemctl start srv-data.mount

step "files are left unsynced for the reboot"
echo 0 > /proc/sys/vm/dirty_writeback_centisecs
for folder in /srv/data /srv/other; do
  systemd-run --no-block -p RequiresMountsFor=$folder -p RemainAfterExit=yes \
    -p "ExecStop=sh -c 'sleep 2; echo precious > $folder/last-words'" true
done
echo precious > /srv/by-hand/unsynced
step "passed"
