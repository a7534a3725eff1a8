type=xfs megabytes=320
format() { mkfs.xfs -q "$1"; }
grow() { xfs_growfs "$mnt" >/dev/null; }
check() { xfs_repair -n -f "$1" >repair.log 2>&1; }
source /shared/filesystem.sh
