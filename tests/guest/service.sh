# shellcheck shell=bash disable=SC2034
# Shared by the scripts that install the package under systemd.
# shellcheck source=tests/guest/common.sh
. tests/guest/common.sh
trap '[ $? = 0 ] || journalctl --no-pager | grep -v connected | tail -n 60' EXIT
pool=/var/lib/softpool/pool.img socket=/run/softpool/nbd.sock

pid_of() { systemctl show --value -p MainPID "$1"; }
main_pid() { pid_of softpool; }

# has_logged UNIT TEXT
has_logged() { journalctl -u "$1" -o cat | grep "$2" > /dev/null; }

install_package() { dpkg --no-triggers -i "$PACKAGE"; }

# drop_in UNIT: adds stdin to the unit, from the next daemon-reload on.
drop_in() {
  mkdir -p "/etc/systemd/system/$1.d"
  cat >> "/etc/systemd/system/$1.d/test.conf"
}

# The guest's root lives in its memory, so pools go on a drive.
keep_pools_on() {
  mkdir -p /var/lib/softpool
  mke2fs -q -t ext4 "$1"
  mount "$1" /var/lib/softpool
}

# dpkg reads every installed package's file list, which takes long here. Only our dependencies matter.
dpkg-query --status libc6 libgcc-s1 systemd > /tmp/status
mkdir /tmp/info
cp /var/lib/dpkg/info/{format,{libc6:*,libgcc-s1:*,systemd}.list} /tmp/info
mount -t tmpfs none /var/lib/dpkg
mv /tmp/status /tmp/info /var/lib/dpkg
mkdir /var/lib/dpkg/updates
