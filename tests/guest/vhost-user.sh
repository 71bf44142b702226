#!/usr/bin/env bash
# A volume over vhost-user. The caller restarts its server under the load, and then resizes it; and then kills it.
# shellcheck source=tests/guest/common.sh
. tests/guest/common.sh
modprobe -d "$GUEST_MODULES" virtio_blk
eventually test -b /dev/vda
size=$(blockdev --getsize64 /dev/vda)

step "its limits and its queues"
[ "$(blockdev --getss --getpbsz --getro /dev/vda | xargs)" = '512 4096 0' ]
[ "$(cat /sys/block/vda/queue/{write_cache,discard_granularity} | xargs)" = 'write back 65536' ]
grep '^100000000-[0-9]-0$' /sys/block/vda/serial
[ -d /sys/block/vda/mq/1 ]

step "fio with verify on the ext4 that it was born with, until the disk grows"
mount /dev/vda /mnt
fio --name=busy --directory=/mnt --size=8M --rw=randwrite --bsrange=512-128k --ioengine=libaio --direct=1 --iodepth=16 \
  --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
  --loops=100000 --trigger-file=/tmp/enough --trigger=true --output=/tmp/fio.log & fio=$!
while [ "$(blockdev --getsize64 /dev/vda)" = "$size" ]; do kill -0 $fio; sleep 0.5; done
touch /tmp/enough
wait $fio
[ "$(grep -c 'err= 0' /tmp/fio.log)" = 2 ]
rm /mnt/busy.*
echo precious > /mnt/file
sync
fstrim /mnt
umount /mnt
e2fsck -fn /dev/vda
blkdiscard -f -z -o "$size" -l 1M /dev/vda 2> /dev/null
lacks 'I/O error' <(dmesg)

step "after a crash that may have lost a write, requests fail"
while tr '\0' x < /dev/zero | dd of=/dev/vda bs=4k seek=$((size / 4096)) count=256 oflag=direct iflag=fullblock status=none ||
  [ "${PIPESTATUS[1]}" = 0 ]; do true; done
refused dd if=/dev/vda of=/dev/null count=1 iflag=direct
step "passed"
