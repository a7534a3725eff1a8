# The daemon is killed while a mounted volume grows again and again.

keep_growing() { while a lvextend -L +4M growth/lv; do :; done >grown 2>/dev/null; }
has_the_volumes_size() { reports a ".volumes[0].size_bytes == $(blockdev --getsize64 "$device")"; }

start a
a vgcreate growth
a lvcreate -n lv -L 32M growth
device=$(a attach growth/lv)
mkfs.ext4 -q -b 4096 "$device"
mount "$device" "$mnt"
for round in 1 2 3 4; do
	rm -f grown
	keep_growing &
	pids[grower]=$!
	eventually test -s grown
	stop a KILL
	join grower
	equal "$(dmsetup info -c --noheadings -o suspended growth-lv)" Active
	start a
	eventually has_the_volumes_size
	resize2fs "$device" >/dev/null 2>&1
	random 1M | tee -a want >"$mnt/$round"
done
umount "$mnt"
e2fsck -fn "$device"
mount -o ro "$device" "$mnt"
cat "$mnt"/[1-4] | cmp want -
umount "$mnt"
a detach growth/lv
no_io_errors
