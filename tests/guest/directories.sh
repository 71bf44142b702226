#!/usr/bin/env bash
# Indexed directories of 50,000 entries, both ways between the kernel's ext4 and `softpool files`.
# shellcheck source=tests/guest/common.sh
. tests/guest/common.sh
unpack_package
pool=/dev/nvme0n1
seq -f 'name-%g' 50000 | sort > /tmp/names

# link_all FOLDER: gives one new file all the names. Links are far cheaper than files in an emulated machine.
link_all() { mkdir "$1"; perl -lne 'BEGIN { $d = shift; $f = shift } link $f, "$d/$_" or die $!' "$1" "$2" /tmp/names; }
# find_all FOLDER: looks up each name by its hash, which a listing would not.
find_all() { perl -lne 'BEGIN { $d = shift } -f "$d/$_" or die "$_ is missing\n"' "$1" /tmp/names; }
mount_volume() { eventually nbd-client 127.0.0.1 /dev/nbd0 -N v; mount /dev/nbd0 /mnt; }

step "we index one folder, and the kernel another"
softpool init $pool
mkdir /tmp/tree
echo ours > /tmp/file
link_all /tmp/tree/ours /tmp/file
softpool create $pool v --size 1G --from /tmp/tree
softpool serve $pool & server=$!
mount_volume
echo theirs > /mnt/file
link_all /mnt/theirs /mnt/file
sync

step "a mounted volume is read through its journal, and never written"
[ "$(softpool files get $pool v /theirs/name-50000)" = theirs ]
refused softpool files rm $pool v /file 2> /tmp/refusal
grep 'in use' /tmp/refusal
softpool clone $pool v unclean --no-freeze
refused softpool files rm $pool unclean /file 2> /tmp/refusal
grep journal /tmp/refusal
umount /mnt
detach /dev/nbd0

step "we read and change both"
softpool files ls $pool v /theirs | awk 'NR > 1 {print $NF}' | sort | cmp - /tmp/names
# Names this long split a leaf every few times.
for number in $(seq 8); do
  name=$(printf 'new-%0250d' "$number")
  for folder in ours theirs; do
    softpool files put $pool v "/$folder/$name" /tmp/file > /dev/null
    softpool files rm $pool v "/$folder/name-$number" > /dev/null
  done
  sed -i "s/^name-$number\$/$name/" /tmp/names
done

step "the kernel finds every name"
mount_volume
for folder in ours theirs; do
  lsattr -d /mnt/$folder | cut -d ' ' -f 1 | grep I
  find_all /mnt/$folder
  find /mnt/$folder -mindepth 1 -printf '%f\n' | sort | cmp - <(sort /tmp/names)
done
umount /mnt
e2fsck -fn /dev/nbd0
lacks 'EXT4-fs \(error\|warning\)' <(dmesg)
detach /dev/nbd0
kill $server
wait $server
step "passed"
