# shellcheck shell=bash
# What the jobs on both hosts share.

trap 'echo "failed: $BASH_COMMAND"; journalctl --no-pager --lines 60' ERR
set -E

# join N gives this host its address, and the package in root's home.
join() {
  cp rmirror_*.deb ~
  cd || exit
  ip address add "192.0.2.$1/24" dev eth0
  ip link set eth0 up
}

# on HOST COMMAND runs a command as if it were typed there.
on() {
  echo "$1# $2"
  if [ "$1" = a ]; then bash -c "$2" 2>&1 | cat; else ssh -q b.example "$2" 2>&1 | cat; fi
}

# eventually COMMAND... waits until a command succeeds.
eventually() {
  local -r deadline=$((SECONDS + 300))
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 1
  done
}

# refused COMMAND... succeeds if a command fails.
refused() { ! "$@"; }

daemon() { systemctl show --property MainPID --value rmirror; }

# replaced PID succeeds once another daemon is ready.
replaced() { systemctl --quiet is-active rmirror && [ "$(daemon)" != "$1" ]; }

# note TEXT writes a line through to the volume.
note() { echo "$1" | dd of=/srv/db/notes oflag=append conv=notrunc,fsync status=none; }
