#!/usr/bin/env bash
# Runs before systemd: a machine on which the package is installed, and fstab has three volumes.
set -euo pipefail
dpkg-deb --fsys-tarfile "$PACKAGE" | tar -x -C / --keep-directory-symlink --exclude=./usr/share
systemd-sysusers softpool.conf 2> /dev/null
mkdir -p /var/lib/softpool /etc/systemd/system/job.service.d
mke2fs -q -t ext4 /dev/nvme0n1
mount /dev/nvme0n1 /var/lib/softpool
for pool in /var/lib/softpool/{pool,other}.img; do
  softpool init "$pool" --size 1536M > /dev/null
  softpool create "$pool" default --size 1G > /dev/null
done
softpool snapshot @ default@clean > /dev/null
softpool create @ by-hand --size 64M > /dev/null
chown -R softpool: /var/lib/softpool
cat > /etc/fstab <<'FSTAB'
@:default                            /srv/data    softpool defaults               0 2
/var/lib/softpool/pool.img:default@clean /srv/job softpool scratch,noatime,nofail 0 0
/var/lib/softpool/other.img:default  /srv/other   softpool _netdev                0 0
FSTAB
printf '[Unit]\nWants=remote-fs.target\nAfter=remote-fs.target\n' > /etc/systemd/system/job.service.d/mounts.conf
