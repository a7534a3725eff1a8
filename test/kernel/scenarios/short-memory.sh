# Buffered writes of four times the memory finish, with the daemon sharing that memory.
# The mirror, which belongs on another host, is away, so the daemon also encodes and spools.

# MemTotal leaves out what the kernel has taken.
megabytes=$((4 * $(ls -d /sys/devices/system/memory/memory* | wc -l) * 0x$(</sys/devices/system/memory/block_size_bytes) >> 20))
((megabytes << 10 >= 4 * $(awk '/MemTotal/ { print $2 }' /proc/meminfo)))

start a
a vgcreate --mirror "${listen[b]}" memory
a lvcreate -n lv -L $((megabytes + 512))M memory
device=$(a attach memory/lv)
mkfs.ext4 -q "$device"
mount -o noinit_itable "$device" "$mnt"
# Each MiB repeats its offset, as emulation is slow to make random data.
job=(fio --name=fill --filename="$mnt/file" --size=${megabytes}M --bs=1M --rw=write --fallocate=none --eta=never --output=fio.log
	--verify=pattern --verify_pattern=0x01%o0x02030405060708)
while sleep 30; do
	echo "$(stat -c %s "$mnt/file") bytes written;" $(grep VmRSS "/proc/${pids[a]}/status") $(grep MemAvailable /proc/meminfo)
done &
pids[progress]=$!
"${job[@]}" --do_verify=0 --end_fsync=1
stop progress KILL
echo "wrote $megabytes MiB in $SECONDS s"
"${job[@]}" --verify_only
umount "$mnt"
no_io_errors
equal "$(dmesg | grep -i 'out of memory' || true)" ""
grep VmHWM "/proc/${pids[a]}/status"
