#!/bin/busybox sh
# The guest's first process. It builds a root from the host's files, with every
# change kept in RAM, and runs the job there.
set -e
/bin/busybox mkdir -p /dev /host /changes /root
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
exec </dev/console >/dev/console 2>&1
for module in /modules/*; do insmod "$module"; done
ip link set lo up

plan9=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "$plan9,ro,cache=loose" host /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /root

mkdir -p /root/shared /root/lib/modules
mount -t 9p -o "$plan9" shared /root/shared
mount -t 9p -o "$plan9,ro,cache=loose" modules /root/lib/modules
mount -t proc proc /root/proc
mount -t sysfs sys /root/sys
mount -t tmpfs run /root/run
mount -t tmpfs mnt /root/mnt
mount --move /dev /root/dev
mkdir /root/dev/shm
mount -t tmpfs shm /root/dev/shm
ln -s /proc/self/fd /root/dev/fd
cp /bin/busybox /root/run/busybox

export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root RMIRROR_IN_GUEST=1
exec switch_root /root /bin/bash -c '
	cd /shared
	bash -e -u -o pipefail job.sh </dev/null
	status=$?
	[ $status = 0 ] || dmesg | tail -n 40
	printf "\nguest: exit status %d\n" $status
	/run/busybox stty sane # waits until the console has sent that
	/run/busybox poweroff -n -f'
