# shellcheck shell=bash
# On a, in the boot that follows after-tutorial.sh.

echo "the filesystem is mounted at boot, and both were unmounted in time"
eventually mountpoint --quiet /srv/db
[ "$(xargs </srv/db/notes)" = "reloaded upgraded revived unsynced" ]
dumpe2fs -h /dev/mapper/db-logs >superblock
refused grep needs_recovery superblock
[ "$(debugfs -R 'cat log' /dev/mapper/db-logs)" = "last words" ]
refused journalctl --merge --grep 'ordering cycle|I/O error|[Tt]imed out\. (Killing|Terminating)'
rmirror wait db
rmirror verify db

echo "a mistake in the configuration file is named"
on b 'echo "lisen = :1" >>/etc/rmirror/rmirror.conf'
on b '! systemctl restart rmirror && journalctl --sync && journalctl --unit rmirror --grep "line.*lisen.*listen"'
on b 'systemctl stop rmirror && rmirror restore -o data.img db/logs'

echo "purging the package keeps the key and the data"
umount /srv/db
rmirror detach db/data
rmirror detach db/logs
dpkg --purge rmirror
refused systemctl is-active rmirror
[ -z "$(find /etc/systemd -name 'rmirror*')" ]
ls /etc/rmirror/key /var/lib/rmirror/groups/db/state
