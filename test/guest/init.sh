#!/bin/busybox sh
# The guest's first process. It builds a root from the host's files, with every
# change kept in RAM, and runs the job there. If the kernel's command line names a disk
# in $system, it boots that instead, and the job is a service.
set -e
/bin/busybox mkdir -p /dev /host /changes /root
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
exec </dev/console >/dev/console 2>&1
for module in /modules/*; do insmod "$module"; done
ip link set lo up

plan9=trans=virtio,version=9p2000.L,msize=512000
if [ -n "$system" ]; then
	mkdir -p /lib/modules
	mount -t 9p -o "$plan9,ro" modules /lib/modules
	modprobe -a crc32c_generic ext4
	umount /lib/modules
	mount -t ext4 "$system" /root
else
	mount -t 9p -o "$plan9,ro,cache=loose" host /host
	mount -t tmpfs changes /changes
	mkdir /changes/upper /changes/work
	mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /root
fi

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
cat >/root/run/job <<'END'
cd /shared
bash -e -u -o pipefail job.sh </dev/null
status=$?
[ $status = 0 ] || dmesg | tail -n 40
printf "\nguest: exit status %d\n" $status
/run/busybox stty sane <&1 # waits until the console has sent that
END
[ -n "$system" ] || exec switch_root /root /bin/bash -c '. /run/job; /run/busybox poweroff -n -f'

mkdir -p /root/run/systemd/system
cat >/root/run/systemd/system/job.service <<'END'
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
User=root
ExecStart=/bin/bash /run/job
StandardOutput=tty
END
exec switch_root /root /sbin/init
