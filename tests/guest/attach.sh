#!/usr/bin/env bash
# `attach`, `mount` and their kin under a real kernel, with udev, and with no server but the one that they start.
# shellcheck source=tests/guest/common.sh
. tests/guest/common.sh
unpack_package
mkdir -p /srv /mnt/{a,b,"c d"}
mke2fs -q -t ext4 /dev/nvme0n1
mount /dev/nvme0n1 /srv
pool=/srv/pool.img
softpool init $pool --size 3G
softpool create $pool v --size 64M
systemctl start systemd-udevd

# says TEXT COMMAND: it fails with that.
says() {
  local output
  if output=$("${@:2}" 2>&1) || [[ $output != *"$1"* ]]; then echo "${*:2}: $output"; false; fi
}
devices() { find /sys/block/nbd*/ -maxdepth 1 -name pid 2> /dev/null | wc -l; }
server() { grep -lx softpool /proc/[0-9]*/comm 2> /dev/null | cut -d / -f 3 || true; }
nothing_is_left() { [ "$(devices)" = 0 ] && [ -z "$(server)" ]; }
used() { softpool status $pool --json | field used; }
is_thawed() { fsfreeze -f "$1" && fsfreeze -u "$1"; }
is_clean() { softpool export $pool "$1" /srv/image && dumpe2fs -h /srv/image > /tmp/super 2> /dev/null && ! grep -q needs_recovery /tmp/super; }
as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }

step "the module is loaded, or named"
rmmod nbd
says 'module nbd' softpool attach $pool v
mkdir -p /lib/modules
mount --bind "$GUEST_MODULES/lib/modules" /lib/modules
says 'only root' as_nobody softpool attach $pool v

step "a device is ready at once, and set up well"
device=$(softpool attach $pool v)
[ "$(blockdev --getsize64 --getss --getro "$device" | xargs)" = '67108864 512 0' ]
[ "$(softpool status $pool --json | grep -c '"client":')" -ge 2 ]
[ "$(cat "/sys/block/${device#/dev/}/queue/discard_max_bytes")" -gt 0 ]
[ -z "$(ss -Hltn)" ]
says "$device" softpool serve $pool
says 'being written' softpool attach $pool v
softpool list $pool | grep "$device"
mount "$device" /mnt/a
echo first > /mnt/a/file
says 'mounted at /mnt/a' softpool detach $pool v
softpool umount /mnt/a
exec 5< "$device"
says 'in use by' softpool detach $pool "$device" 5<&-
exec 5<&-
e2fsck -fn "$device" > /dev/null
softpool detach $pool v
eventually nothing_is_left

step "a failure half way leaves nothing"
softpool create $pool raw --size 1M --fs none
says 'no file system' softpool mount $pool raw /mnt/a --scratch
says 'option' softpool mount $pool v /mnt/a -o nonsense
says 'no such folder' softpool mount $pool v /mnt/missing
says 'does not exist' softpool mount $pool missing /mnt/a
eventually nothing_is_left
softpool check $pool

step "a snapshot or clone of a mounted volume is clean"
softpool mount $pool v '/mnt/c d' -o noatime
softpool status $pool | grep '/mnt/c d'
grep -F 'c\040d' /proc/mounts | grep noatime
echo second > '/mnt/c d/file'
softpool snapshot $pool v@clean
softpool clone $pool v copy
is_clean v@clean
is_clean copy
[ "$(softpool files get $pool copy /file)" = second ]
echo third > '/mnt/c d/file'
sync '/mnt/c d/file'
softpool snapshot $pool v@busy --no-freeze
refused is_clean v@busy
fsfreeze -f '/mnt/c d'
softpool snapshot $pool v@by-hand
fsfreeze -u '/mnt/c d'
chmod 666 $pool
as_nobody softpool snapshot $pool v@user 2>&1 | grep 'only root can freeze'

step "a snapshot mounts read-only, also a busy one"
softpool mount $pool v@clean /mnt/a
softpool mount $pool v@busy /mnt/b
[ "$(cat /mnt/{a,b}/file | xargs)" = 'second third' ]
says 'Read-only' touch /mnt/a/new
says 'Read-only' touch /mnt/b/new
umount /mnt/a /mnt/b

step "a kill at any point leaves nothing frozen, and no device"
start=${EPOCHREALTIME/./}
softpool snapshot $pool v@timed
took=$((${EPOCHREALTIME/./} - start))
# timeout kills its whole group, and so itself. The pipe waits for the command, whose last system call may still mount.
kill_after() { timeout -s KILL "$(printf '%d.%06d' $(($1 / 1000000)) $(($1 % 1000000)))" "${@:2}" | cat > /dev/null || true; }
for point in $(seq 12); do
  echo "$point" > '/mnt/c d/busy'
  kill_after $((took * point / 10)) softpool snapshot $pool "v@killed-$point"
  eventually is_thawed '/mnt/c d'
  kill_after $((took * point / 10)) softpool mount $pool v@clean /mnt/a --scratch
  umount /mnt/a 2> /dev/null || true
  eventually eval "[ \"\$(devices)\" = 1 ]"
done 2> /dev/null
# And for certain while it is frozen: the server stops just as the snapshot begins.
mkfifo /tmp/hold
serving=$(server)
flock "$(findmnt -no SOURCE '/mnt/c d')" cat /tmp/hold &
sleep 0.5
softpool snapshot $pool v@held & command=$!
has_device_open() { find /proc/$command/fd -lname '/dev/nbd*' | grep -q .; }
eventually has_device_open
kill -STOP "$serving"
true > /tmp/hold
has_guardian() { grep -qx guardian /proc/[0-9]*/comm; }
eventually has_guardian
kill -9 $command
kill -CONT "$serving"
eventually eval '! has_guardian'
is_thawed '/mnt/c d'

step "a mounted file system grows, and so does one of nbd-client's"
softpool resize $pool v --size 20G --fs
[ "$(df --output=size -BG '/mnt/c d' | tr -dc 0-9)" -ge 18 ]
umount '/mnt/c d'
eventually nothing_is_left
device=$(softpool attach $pool v --read-only)
[ "$(blockdev --getro "$device")" = 1 ]
e2fsck -fn "$device" > /dev/null
softpool detach $pool "$device"
softpool serve $pool --listen 127.0.0.1:10809 --listen unix:/tmp/s > /dev/null 2>&1 & serving=$!
eventually test -S /tmp/s
for way in '-unix /tmp/s' 127.0.0.1; do
  # shellcheck disable=SC2086
  attach $way /dev/nbd9 -N copy
  mount /dev/nbd9 /mnt/a
  softpool snapshot $pool "copy@${way: -1}"
  is_clean "copy@${way: -1}"
  softpool resize $pool copy --size +64M --fs
  umount /mnt/a
  detach /dev/nbd9
done

step "the root partition is picked, and grows while it is mounted"
for table in 'label: gpt\n,8M\n,\n' 'label: dos\n,8M\n,,E\n,\n'; do
  rm -f /srv/disk
  truncate -s 40M /srv/disk
  printf %b "$table" | sfdisk -q /srv/disk
  read -r root start _ < <(sfdisk -lq -o Device,Start /srv/disk | tail -1)
  mke2fs -qF -t ext4 -E offset=1048576,nodiscard /srv/disk 8M
  mke2fs -qF -t ext4 -E "offset=$((start * 512)),nodiscard" /srv/disk 16M
  softpool import $pool disk /srv/disk
  says 'takes one of: 1 (Linux' softpool mount $pool disk /mnt/a
  softpool mount $pool disk /mnt/a --partition "${root: -1}"
  mkdir /mnt/a/etc
  touch /mnt/a/etc/fstab
  softpool umount /mnt/a
  softpool mount $pool disk /mnt/a -o partition=1
  says 'another of its partitions' softpool resize $pool disk --size 1G --fs
  softpool umount /mnt/a
  softpool mount $pool disk /mnt/a | grep "p${root: -1}"
  softpool resize $pool disk --size 1G --fs
  [ "$(df --output=size -BM /mnt/a | tr -dc 0-9)" -ge 900 ]
  softpool snapshot $pool disk@grown
  softpool umount /mnt/a
  softpool export $pool disk@grown /srv/disk
  [ -z "$(sfdisk --verify /srv/disk 2>&1 > /dev/null)" ]
  e2fsck -fn "/srv/disk?offset=$((start * 512))" > /dev/null
  softpool remove $pool disk --snapshots
done

step "64 attaches at once get 64 different, correct devices"
kill $serving
wait $serving
for number in $(seq 64); do softpool create $pool "many/$number" --size "${number}M" --fs none > /dev/null; done
jobs=()
for number in $(seq 64); do softpool attach $pool "many/$number" > "/tmp/device-$number" & jobs+=($!); done
for job in "${jobs[@]}"; do wait "$job"; done
[ "$(sort -u /tmp/device-* | wc -l)" = 64 ]
for number in $(seq 64); do
  read -r device < "/tmp/device-$number"
  read -r sectors < "/sys/block/${device#/dev/}/size"
  [ "$sectors" = $((number << 11)) ]
  echo "volume $number" > "$device"
done
softpool detach $pool --all > /dev/null
for number in 1 33 64; do [ "$(softpool export $pool "many/$number" - | tr -d '\0')" = "volume $number" ]; done
softpool remove $pool many --recursive > /dev/null

step "200 scratch mounts leak nothing"
before=$(used)
softpool attach $pool raw > /dev/null
belongings() { find "/proc/$(server)/fd" | wc -l; }
for round in $(seq 200); do
  softpool mount $pool v@clean /mnt/a --scratch > /dev/null
  [ ! -e /mnt/a/job ]
  printf '%100000d' "$round" > /mnt/a/job
  if [ $((round % 10)) = 0 ]; then softpool umount /mnt/a > /dev/null; else umount /mnt/a; fi
  [ "$round" != 10 ] || descriptors=$(belongings)
done
eventually eval "[ \"\$(devices)\" = 1 ] && [ \"\$(belongings)\" -le $descriptors ]"
softpool detach $pool raw
eventually nothing_is_left
[ "$(used)" -le $((before + 65536)) ]

step "after a crash, devices can be cleared and scratch clones are gone"
device=$(softpool attach $pool copy)
softpool mount $pool v@clean /mnt/a --scratch
head -c 16M /dev/zero | tr '\0' x > /mnt/a/large
sync /mnt/a/large
kill -STOP "$(server)"
dd if="$device" of=/dev/null bs=4k skip=5000 count=1 iflag=direct 2> /dev/null & reader=$!
eventually grep -q '[1-9]' "/sys/block/${device#/dev/}/inflight"
kill -9 "$(server)"
eventually eval "softpool status $pool | grep 'server gone'"
softpool detach $pool copy
refused wait $reader
softpool umount /mnt/a
eventually nothing_is_left
[ "$(used)" -le $((before + 65536)) ]
[ "$(softpool check $pool --json | field leaked_bytes)" = 0 ]
step "passed"
