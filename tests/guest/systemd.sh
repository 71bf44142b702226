#!/usr/bin/env bash
# The package under real systemd, in a guest with little memory.
# shellcheck source=tests/guest/common.sh
. tests/guest/common.sh
trap '[ $? = 0 ] || journalctl --no-pager -n 60' EXIT
pool=/var/lib/softpool/pool.img socket=/run/softpool/nbd.sock

main_pid() { systemctl show --value -p MainPID softpool; }
as() { local group=$1; shift; setpriv --reuid nobody --regid "$group" --clear-groups "$@"; }

# The guest's root lives in its memory, so pools go on a drive.
mkdir -p /var/lib/softpool /mnt/v
mke2fs -q -t ext4 /dev/nvme0n2
mount /dev/nvme0n2 /var/lib/softpool

# dpkg reads every installed package's file list, which takes long here. Only our dependencies matter.
dpkg-query --status libc6 libgcc-s1 systemd > /tmp/status
mkdir /tmp/info
cp /var/lib/dpkg/info/{format,{libc6:*,libgcc-s1:*,systemd}.list} /tmp/info
mount -t tmpfs none /var/lib/dpkg
mv /tmp/status /tmp/info /var/lib/dpkg
mkdir /var/lib/dpkg/updates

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
systemctl reload softpool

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
  if [ $action = restart ]; then systemctl restart softpool; else dpkg --no-triggers -i "$PACKAGE"; fi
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
