# Buffered writes of four times the memory finish, with both daemons sharing that memory.

# MemTotal leaves out what the kernel has taken.
megabytes=$((4 * $(ls -d /sys/devices/system/memory/memory* | wc -l) * 0x$(</sys/devices/system/memory/block_size_bytes) >> 20))
((megabytes << 10 >= 4 * $(awk '/MemTotal/ { print $2 }' /proc/meminfo)))

pair memory
a lvcreate -n lv -L $((megabytes + 512))M memory
device=$(a attach memory/lv)
mkfs.ext4 -q "$device"
mount -o noinit_itable "$device" "$mnt"
job=(fio --name=fill --filename="$mnt/file" --size=${megabytes}M --bs=1M --rw=write --verify=crc32c --fallocate=none --output=fio.log)
"${job[@]}" --do_verify=0 --end_fsync=1
echo "wrote $megabytes MiB in $SECONDS s"
"${job[@]}" --verify_only
umount "$mnt"
a wait memory
no_io_errors
equal "$(dmesg | grep -i 'out of memory' || true)" ""
grep VmHWM "/proc/${pids[a]}/status" "/proc/${pids[b]}/status"
