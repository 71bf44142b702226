#!/usr/bin/env bash
# An upgrade from version 0.1.0 and a restart, with all the connections that a server allows, and then a reboot.
# The caller looks at the volumes afterwards. SOFTPOOL_OLD_PACKAGE names a package of that version; without one, its
# units and its hand-over are imitated.
# shellcheck source=tests/guest/service.sh
. tests/guest/service.sh
keep_pools_on /dev/nvme0n1

step "the old version is installed"
# Under emulation, systemd takes about a minute to store so many sockets.
printf '[Service]\nTimeoutSec=600\n' | drop_in softpool.service
PACKAGE=${SOFTPOOL_OLD_PACKAGE:-$PACKAGE} install_package
if [ -z "${SOFTPOOL_OLD_PACKAGE:-}" ]; then
  cp tests/guest/as-first-version /usr/local/bin/
  sed -i -e '/^\(LimitNOFILE\|UnsetEnvironment\|ExecStop\)=/d' -e 's/^ExecStart=/&as-first-version /' \
    /usr/lib/systemd/system/softpool.service
  # The imitation speaks from a second process, which the upgraded unit must still listen to.
  printf 'NotifyAccess=all\n' | drop_in softpool.service
  systemctl daemon-reload
fi
systemctl --no-reload enable --now softpool
for volume in {a..h}; do softpool create $pool "$volume" --size 64M --fs none; done

replace_server() {
  local old
  old=$(main_pid)
  "$@"
  # This waits for a restart that the package has left running.
  systemctl start softpool
  [ "$(main_pid)" != "$old" ]
  echo "$* took $SECONDS s"
}
export -f replace_server pid_of main_pid install_package
step "4096 connections outlive an upgrade and a restart"
tests/guest/crowd $socket 4096 a,b,c,d,e,f,g,h 'replace_server install_package' 'replace_server systemctl restart softpool'
[ "$(systemctl show --value -p NFileDescriptorStore softpool)" = 0 ]
[ "$(systemctl show --value -p NRestarts softpool)" = 0 ]

step "files are left unsynced for the reboot"
# Nothing is written back just because time passes.
echo 0 > /proc/sys/vm/dirty_writeback_centisecs
systemctl start systemd-udevd
attach -unix $socket /dev/nbd0 -N default
systemd-mount -o _netdev -p After=softpool.service /dev/nbd0 /mnt
# A service that writes as it stops, and takes its time.
systemd-run --no-block -p RequiresMountsFor=/mnt -p RemainAfterExit=yes \
  -p "ExecStop=sh -c 'sleep 3; echo precious > /mnt/last-words'" true
# A plain mount is not ordered against the server, and outlasts it.
softpool create $pool plain --size 64M
attach -unix $socket /dev/nbd1 -N plain
mount --mkdir /dev/nbd1 /srv/plain
echo precious | tee /mnt/unsynced > /srv/plain/unsynced
step "passed"
