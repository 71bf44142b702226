#!/usr/bin/env bash
# The kernel's NBD client and ext4 on a pool on an NVMe drive, with 512-byte and with 4 KiB sectors.
# shellcheck source=tests/guest/common.sh
. tests/guest/common.sh
unpack_package

used() { softpool list "$pool" "$1" --json | field used; }

mkdir -p /tmp/tree/deep/er /mnt/v /mnt/large
head -c 24M /dev/urandom > /tmp/tree/large
for number in $(seq 200); do echo "$number" > "/tmp/tree/deep/er/$number"; done

step "serve --create, attach and mount, with no mkfs"
softpool serve /tmp/pool.img --create & server=$!
eventually nbd-client 127.0.0.1 /dev/nbd0 -N default
mount /dev/nbd0 /mnt/v
touch /mnt/v/file
umount /mnt/v
detach /dev/nbd0
kill $server
wait $server

for drive in nvme0n1:512 nvme0n2:4096; do
  pool=/dev/${drive%:*}
  step "a pool on $pool"
  [ "$(blockdev --getss "$pool")" = "${drive#*:}" ]
  softpool init "$pool"
  softpool create "$pool" small/v --size 1G
  softpool create "$pool" large/v --size 1T
  softpool serve "$pool" & server=$!
  eventually nbd-client 127.0.0.1 /dev/nbd0 -N small/v -C 2
  softpool status "$pool" --json | grep '"direct_io": true'

  attach 127.0.0.1 /dev/nbd1 -N large/v
  mount /dev/nbd1 /mnt/large
  sync /mnt/large
  mounted_at=$SECONDS used_at_mount=$(used large)

  step "copies"
  mount /dev/nbd0 /mnt/v
  cp -a /tmp/tree /mnt/v/kept
  cp /tmp/tree/large /mnt/v/dropped
  umount /mnt/v
  mount /dev/nbd0 /mnt/v
  diff -r /tmp/tree /mnt/v/kept
  refused softpool remove "$pool" small/v

  step "fstrim gives space back"
  before=$(used small)
  rm /mnt/v/dropped
  sync
  fstrim /mnt/v
  [ $((before - $(used small))) -ge $((23 << 20)) ]

  step "a snapshot of the mounted volume"
  fsfreeze -f /mnt/v
  softpool snapshot "$pool" small/v@frozen
  fsfreeze -u /mnt/v
  rm -r /mnt/v/kept
  umount /mnt/v
  e2fsck -fn /dev/nbd0
  attach 127.0.0.1 /dev/nbd2 -N small/v@frozen
  mount -o ro,noload /dev/nbd2 /mnt/v
  diff -r /tmp/tree /mnt/v/kept
  umount /mnt/v

  step "a new 1 TiB volume does not fill itself"
  # ext4 starts to zero inode tables within five seconds of a mount.
  while [ $((SECONDS - mounted_at)) -lt 10 ]; do sleep 1; done
  sync
  [ $(($(used large) - used_at_mount)) -le $((1 << 20)) ]
  umount /mnt/large

  for device in /dev/nbd{0,1,2}; do detach "$device"; done
  kill $server
  wait $server
  [ "$(softpool check "$pool" --json | field leaked_bytes)" = 0 ]
  softpool check "$pool"
done

step "freed space reaches a drive that can discard, but not write zeroes"
modprobe -d "$GUEST_MODULES" sd_mod
modprobe -d "$GUEST_MODULES" scsi_debug dev_size_mb=256 lbpu=1 delay=0
eventually test -b /dev/sda
echo 0 > "$(echo /sys/block/sda/device/scsi_disk/*)/max_write_same_blocks"
echo 1 > /sys/block/sda/device/rescan
[ "$(cat /sys/block/sda/queue/write_zeroes_max_bytes)" = 0 ]
discarded_bytes() { awk '{print $14 * 512}' /sys/block/sda/stat; }
softpool init /dev/sda
softpool import /dev/sda v /tmp/tree/large
before=$(discarded_bytes)
softpool remove /dev/sda v
[ $(($(discarded_bytes) - before)) -ge $((24 << 20)) ]
softpool check /dev/sda
step "passed"
