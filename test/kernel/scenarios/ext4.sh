type=ext4 megabytes=64
format() { mkfs.ext4 -q -b 4096 "$1"; }
grow() { resize2fs "$1"; }
check() { e2fsck -fn "$1"; }
source /shared/filesystem.sh
