# A filesystem is made, mounted, filled, trimmed, grown and unmounted, and then checked on
# the mirror. The caller sets type and megabytes, and defines format, grow and check.

allocated_mib() { du -sm "$1"/groups/my-$type/volumes | cut -f 1; }
allocates_at_most() { (($(allocated_mib "$1") <= $2)); }
allocates_at_least() { (($(allocated_mib "$1") >= $2)); }

pair my-$type
a lvcreate -n a-b -L ${megabytes}M my-$type
device=$(a attach my-$type/a-b)
equal "$device" /dev/mapper/my--$type-a--b
equal "$(a lvs | grep -c "$device")" 1
equal "$(blockdev --getss "$device")" 512
format "$device"
mount "$device" "$mnt"

mkdir "$mnt/small"
random 1M | split -b 9000 - "$mnt/small/"
random 12M >"$mnt/doomed"
sync -f "$mnt"
# Allocation fills it without the time that writing would take.
refused "No space left" sh -c "i=0; for size in 32M 4M 512K; do
	while fallocate -l \$size $mnt/filler-\$((i += 1)); do :; done 2>/dev/null; done; head -c 8M /dev/urandom >$mnt/last"
sync -f "$mnt"

a wait my-$type
eventually allocates_at_least a 12
eventually allocates_at_least b 12
before_a=$(allocated_mib a) before_b=$(allocated_mib b)
rm "$mnt/doomed" "$mnt"/filler-*
trimmed() {
	sync -f "$mnt" && fstrim "$mnt" && allocates_at_most a $((before_a - 8)) && allocates_at_most b $((before_b - 8))
}
eventually trimmed

a lvextend -L +${megabytes}M my-$type/a-b
equal "$(blockdev --getsize64 "$device")" $((2 * megabytes << 20))
grow "$device"
# The filler takes the old space, so that the next file needs the new.
fallocate -l ${megabytes}M "$mnt/filler"
random 2M >"$mnt/after growth"
rm "$mnt/filler"
checksums "$mnt" >want
umount "$mnt"
a detach my-$type/a-b
equal "$(devices)" ""
no_io_errors

a wait my-$type
b restore -o copy my-$type/a-b
check copy
modprobe loop
mount -o loop,ro copy "$mnt"
checksums "$mnt" | diff want -
umount "$mnt"
