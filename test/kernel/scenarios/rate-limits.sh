# Writes that wait for longer than the kernel's timeout of 10 s still all finish.

# burst COUNT KIB starts its writes at once, as separate requests, and reads them back.
burst() {
	dmesg --clear
	echo 2 | tee /sys/block/nbd*/queue/nomerges >/dev/null
	fio --name=burst --filename="$device" --ioengine=libaio --direct=1 --eta=never --output=fio.log --verify=crc32c \
		--rw=write --bs="$2k" --size="$(($1 * $2))k" --iodepth="$1" --iodepth_batch_submit="$1" &
	pids[burst]=$!
	eventually has_ended burst
	join burst
	echo "the kernel logged $(dmesg | grep -c "Connection timed out") timeouts, after $SECONDS s"
	[[ $(dmesg) == *"Connection timed out"* ]] || fail "no request took long enough to test anything"
	no_io_errors
}

pair slow --max-iops 1
a lvcreate -n lv -L 64M slow
device=$(a attach slow/lv)
burst 30 4
a detach slow/lv

# At this rate each write takes the link longer than the timeout.
a vgchange --max-iops 0 --when-behind throttle --bwlimit 8K slow
device=$(a attach slow/lv)
random 256K | dd of="$device" bs=128K iflag=fullblock oflag=direct status=none
burst 3 128
a vgchange --bwlimit none slow
a wait slow
a verify slow
a detach slow/lv
