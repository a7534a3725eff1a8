# shellcheck shell=bash
# On a, with db/data mounted at /srv/db.

echo "systemd accepts the units, and finds their man pages"
complaints=$(systemd-analyze verify rmirror.service rmirror-verify@db.service rmirror-verify@db.timer 2>&1)
[ -z "$complaints" ]
systemctl start rmirror-verify@db.service

echo "the daemon is confined, and is still an I/O flusher"
grep -q '^Seccomp:.2' "/proc/$(daemon)/status"
refused touch "/proc/$(daemon)/root/etc/rmirror/key"
(($(cut -d ' ' -f 9 "/proc/$(daemon)/stat") & 0x80000)) # PF_MEMALLOC_NOIO

echo "a reload keeps the daemon"
before=$(daemon)
systemctl reload rmirror
note reloaded
[ "$(daemon)" = "$before" ]

echo "keys can be added, although /etc is read-only to it"
rmirror keygen new.key
rmirror keys --add new.key

echo "an upgrade restarts it under the mounted filesystem, and keeps the configuration"
echo 'threads = 3' >>/etc/rmirror/rmirror.conf
dpkg --install rmirror_*.deb
replaced "$before"
mountpoint /srv/db
note upgraded
grep -q 'threads = 3' /etc/rmirror/rmirror.conf

echo "the watchdog replaces a daemon that hangs"
before=$(daemon)
kill -STOP "$before"
eventually replaced "$before"
journalctl --unit rmirror --grep 'Watchdog timeout' | cat
mountpoint /srv/db
note revived

echo "a stop unmounts, and a start mounts again"
systemctl stop rmirror
refused mountpoint /srv/db
systemctl start rmirror
rmirror status # at once, as it was ready
eventually mountpoint --quiet /srv/db

echo "the package stays while volumes are attached"
refused dpkg --remove rmirror
systemctl is-active rmirror

echo "shutting down with unsynced files, one on a busy filesystem that systemd cannot order"
rmirror lvcreate -n logs -L 64M db
mkfs.ext4 -q "$(rmirror attach db/logs)"
mkdir /srv/logs
mount /dev/mapper/db-logs /srv/logs
systemd-run --working-directory /srv/logs bash -c 'trap "sleep 5; echo last words >log; exit" TERM; touch started; sleep infinity & wait'
eventually test -e /srv/logs/started
echo unsynced >>/srv/db/notes
