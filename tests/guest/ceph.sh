#!/usr/bin/env bash
# The package on a pool on Ceph, with a standby and through an outage. Two units stand for two hosts.
# SOFTPOOL_FULL_WAITS=1 leaves the units' time limits as they are shipped.
# shellcheck source=tests/guest/service.sh
. tests/guest/service.sh
modprobe -d "$GUEST_MODULES" virtio_net
ip address add 10.0.2.15/24 dev eth0
ip link set eth0 up
ip route add 192.0.2.1 via 10.0.2.2

install_package
install -D -m 644 /job/ceph.conf /etc/ceph/ceph.conf
install -m 640 -g softpool /job/keyring /etc/ceph/ceph.client.softpool.keyring
export CEPH_ARGS='--id softpool'
softpool init rbd:rbd/pool --size 2G
softpool create rbd:rbd/pool v --size 64M --fs none
printf 'pool = "rbd:rbd/pool"\nstandby = true\n' | tee /etc/softpool/softpool.toml > /etc/softpool/other.toml
for unit in softpool.service softpool@other.service; do
  printf '[Service]\nEnvironment="CEPH_ARGS=--id softpool"\n' | drop_in $unit
done
export watchdog=60 stop_limit=120
if [ -z "${SOFTPOOL_FULL_WAITS:-}" ]; then
  watchdog=8 stop_limit=15
  printf 'WatchdogSec=%s\nTimeoutStopSec=%s\n' $watchdog $stop_limit | drop_in softpool@other.service
fi
systemctl daemon-reload

says() { systemctl is-active "$1" && systemctl show -p StatusText "$1" | grep "$2"; }
export -f says pid_of install_package eventually step

step "a standby is ready"
systemctl start softpool
timeout 60 systemctl start softpool@other
says softpool@other 'standing by'

step "a server that loses its pool during an upgrade stands by, and lets its clients go"
echo "ExecStartPre=+sh -c 'until systemctl show -p StatusText softpool@other | grep volumes; do sleep 1; done'" |
  drop_in softpool.service
old=$(pid_of softpool@other)
tests/guest/crowd --until-closed $socket 4 v 'install_package; eventually says softpool "standing by"'
says softpool@other 'volumes: 1'
[ "$(pid_of softpool@other)" != "$old" ]
systemctl stop softpool

outage() {
  local old end
  old=$(pid_of softpool@other)
  touch /job/outage
  sleep $((watchdog + 3))
  [ "$(pid_of softpool@other)" = "$old" ]
  step "an upgrade ends during the outage"
  end=$((SECONDS + stop_limit + 10))
  install_package 2>&1 | grep 'not every server is back'
  while [ $SECONDS -lt $end ]; do sleep 1; done
  [ "$(pid_of softpool@other)" = "$old" ]
  rm /job/outage
  eventually says softpool@other 'connections: 4'
  [ "$(pid_of softpool@other)" != "$old" ]
}
export -f outage
step "an outage kills no server and breaks no connection"
tests/guest/crowd /run/softpool/other.sock 4 v outage
lacks -i 'timed out\|watchdog\|failed' <(journalctl -u softpool@other -o cat)
step "passed"
