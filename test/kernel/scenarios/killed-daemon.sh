# Synced writes go on without an error while the daemon is killed, stopped and replaced.

pair killed
a lvcreate -n lv -L 256M killed
device=$(a attach killed/lv)
mkfs.ext4 -q -b 4096 "$device"
mount "$device" "$mnt"

write() {
	until [[ -e enough ]]; do
		random 64K | tee -a want | dd of="$mnt/file" bs=16K oflag=append,dsync conv=notrunc status=none
	done
}
written_past() { (($(stat -c %s want) > $1)); }
await_progress() { eventually written_past $(($(stat -c %s want) + (256 << 10))); }

: >want
write &
pids[writer]=$!
for signal in KILL TERM; do
	await_progress
	stop a $signal
	start a
done
await_progress
touch enough
join writer
umount "$mnt"
no_io_errors

mount -o ro "$device" "$mnt"
cmp want "$mnt/file"
umount "$mnt"
a detach killed/lv
a wait killed
b restore -o copy killed/lv
e2fsck -fn copy
debugfs -R "cat file" copy | cmp want -
