#!/usr/bin/env bash
# The package under real systemd, in a guest with little memory.
# shellcheck source=tests/guest/service.sh
. tests/guest/service.sh

as() { local group=$1; shift; setpriv --reuid nobody --regid "$group" --clear-groups "$@"; }

keep_pools_on /dev/nvme0n2
mkdir /mnt/v

step "the package installs"
dpkg --no-triggers --path-include '/usr/share/*' -i "$PACKAGE"
[ -e /usr/share/man/man1/softpool-create.1.gz ]
bash -c '. /usr/share/bash-completion/completions/softpool && complete -p softpool'
for unit in softpool.service softpool@any.service; do
  systemd-analyze security --threshold=25 "$unit" | tail -n 1
done

step "the socket activates the server, for root and the group only"
systemctl start softpool.socket
[ "$(main_pid)" = 0 ]
attach -unix $socket /dev/nbd0 -N default
systemctl is-active softpool
as softpool nbdinfo --size "nbd+unix:///default?socket=$socket"
refused as nogroup nbdinfo --size "nbd+unix:///default?socket=$socket"
refused as softpool softpool remove $pool default
softpool status $pool | grep 'default  *rw'
systemctl show -p StatusText softpool | grep 'volumes: 1'
[ "$(stat -c %U "/proc/$(main_pid)")" = softpool ]
# PR_SET_IO_FLUSHER shows as PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
[ $(($(cut -d ' ' -f 9 "/proc/$(main_pid)/stat") & 0x180000)) = $((0x180000)) ]
find "/proc/$(main_pid)/fd" -lname '*io_uring*' | grep -m 1 . > /dev/null

step "a reload needs no procps"
rm -f /bin/kill /usr/bin/kill
systemctl reload softpool
eventually has_logged softpool 'reloaded certificates'

step "fio with verify on the mounted volume survives three restarts and an upgrade"
mount /dev/nbd0 /mnt/v
fio --name=busy --filename=/mnt/v/busy --size=8M --rw=randwrite --bs=16k --ioengine=libaio --direct=1 --iodepth=16 \
  --verify=crc32c --verify_fatal=1 --verify_state_save=0 --loops=100000 --trigger-file=/tmp/enough --trigger=true \
  --output=/tmp/fio.log & fio=$!
writes() { read -r _ _ _ _ count _ < /sys/block/nbd0/stat; echo "$count"; }
has_written() { [ "$(writes)" -gt "$1" ]; }
for action in restart restart restart upgrade; do
  eventually has_written $(($(writes) + 600))
  old=$(main_pid)
  if [ $action = restart ]; then systemctl restart softpool; else install_package; fi
  [ "$(main_pid)" != "$old" ]
done
eventually has_written $(($(writes) + 600))
touch /tmp/enough
wait $fio
grep 'err= 0' /tmp/fio.log
lacks 'I/O error' <(dmesg)

step "a buffered write of three times the memory finishes"
megabytes=$(awk '/MemTotal/ {print int($2 * 3 / 1024)}' /proc/meminfo)
head -c 1M /dev/urandom > /tmp/chunk
for _ in $(seq $((megabytes / 16 + 1))); do cat /tmp/chunk{,,,,,,,,,,,,,,,}; done > /mnt/v/large
sync
[ "$(stat -c %s /mnt/v/large)" -ge $((megabytes << 20)) ]
rm /mnt/v/large

step "kill -9 breaks connections, loses nothing flushed, and the unit comes back"
head -c 4M /dev/urandom > /tmp/precious
cp /tmp/precious /mnt/v/precious
sync
old=$(main_pid)
kill -9 "$old"
is_back() { [ "$(main_pid)" != "$old" ] && systemctl is-active softpool; }
eventually is_back
refused dd if=/dev/nbd0 of=/dev/null bs=4k count=1 iflag=direct
umount /mnt/v
detach /dev/nbd0
attach -unix $socket /dev/nbd0 -N default
mount /dev/nbd0 /mnt/v
cmp /tmp/precious /mnt/v/precious
umount /mnt/v
detach /dev/nbd0

step "an address that comes late is served, and a client that dies in mid-request frees its volume in time"
modprobe -d "$GUEST_MODULES" veth
# SOFTPOOL_FULL_WAITS=1 leaves the default in place.
seconds=120
printf '%s\n' 'listen = ["192.0.2.1:10809"]' 'insecure = true' >> /etc/softpool/softpool.toml
if [ -z "${SOFTPOOL_FULL_WAITS:-}" ]; then
  seconds=8
  echo "dead-client-timeout = $seconds" >> /etc/softpool/softpool.toml
fi
systemctl restart softpool
ip netns add far
ip link add near type veth peer name far netns far
ip address add 192.0.2.1/24 dev near
ip link set near up
ip -n far address add 192.0.2.2/24 dev far
ip -n far link set far up
ip netns exec far fio --name=doomed --ioengine=nbd --uri=nbd://192.0.2.1/default --rw=randread --bs=256k --size=8M \
  --iodepth=32 --time_based --runtime=300 --thread --output=/dev/null & fio=$!
is_owed_replies() { ss -Htn state established 'sport = 10809' | awk '$2 > 0 {found = 1} END {exit !found}'; }
eventually is_owed_replies
# What the server sends is now lost, while requests still reach it.
ip neighbour replace 192.0.2.2 dev near lladdr 02:00:00:00:00:01
died_at=$SECONDS
refused nbdinfo --size "nbd+unix:///default?socket=$socket"
ip -n far link set far down
is_owed_replies
until nbdinfo --size "nbd+unix:///default?socket=$socket" > /dev/null 2>&1; do
  [ $((SECONDS - died_at)) -le $((seconds + 10)) ]
  sleep 1
done
step "free after $((SECONDS - died_at)) s"
[ $((SECONDS - died_at)) -ge $((seconds - 2)) ]
kill -9 $fio
[ "$(systemctl show --value -p NRestarts softpool)" = 0 ]

step "a second pool, on a raw drive"
systemctl start systemd-udevd
udevadm trigger --action=add --subsystem-match=block --settle
softpool init /dev/nvme0n1
echo 'pool = "/dev/nvme0n1"' > /etc/softpool/fast.toml
mkdir /etc/systemd/system/softpool@fast.service.d
cat > /etc/systemd/system/softpool@fast.service.d/drive.conf <<'UNIT'
[Unit]
Requires=dev-nvme0n1.device
After=dev-nvme0n1.device

[Service]
SupplementaryGroups=disk
DeviceAllow=/dev/nvme0n1 rw
UNIT

# What follows is the set-up for a mount at boot, reached here by starting the same target.
echo 'nbd1 /run/softpool/fast.sock data unix' > /etc/nbdtab
echo '/dev/nbd1 /srv/data ext4 _netdev,x-systemd.requires=nbd@nbd1.service 0 0' > /etc/fstab
mkdir /etc/systemd/system/nbd@nbd1.service.d
cat > /etc/systemd/system/nbd@nbd1.service.d/softpool.conf <<'UNIT'
[Unit]
Wants=softpool@fast.service
After=softpool@fast.service
UNIT
systemctl daemon-reload
systemctl start softpool@fast
softpool create /dev/nvme0n1 data --size 1G
mknod /tmp/same-drive b "$((0x$(stat -c %t /dev/nvme0n1)))" "$((0x$(stat -c %T /dev/nvme0n1)))"
softpool status /tmp/same-drive | grep serving

step "commands on the served drive do not hold up udev"
softpool list /dev/nvme0n1
softpool snapshot /dev/nvme0n1 data@first
udevadm settle --timeout=20
# Nor does the server hold up an event that has another cause.
udevadm trigger --action=change /dev/nvme0n1
udevadm settle --timeout=20
systemctl is-active softpool
systemctl stop softpool@fast

step "a mount at boot starts the server, outlives its restart, and ends before it"
systemctl start remote-fs.target
findmnt /srv/data
systemctl restart softpool@fast
cp /tmp/precious /srv/data/
# As at a shutdown, one transaction stops them all, in the order that the units themselves ask for.
units='softpool@fast.socket softpool@fast.service nbd@nbd1.service srv-data.mount'
printf '[Unit]\nConflicts=%s\nAfter=%s\n' "$units" "$units" > /run/systemd/system/down.target
systemctl start down.target
softpool check /dev/nvme0n1
softpool export /dev/nvme0n1 data /var/lib/softpool/data.img
dumpe2fs -h /var/lib/softpool/data.img > /tmp/superblock
lacks needs_recovery /tmp/superblock
debugfs -R 'cat precious' /var/lib/softpool/data.img | cmp - /tmp/precious

step "logs carry priorities, and removal keeps the pool"
lacks '^<[0-9]>' <(journalctl -u softpool -o cat)
dpkg --no-triggers --purge softpool
refused systemctl is-active softpool
[ -e $pool ]
step "passed"
