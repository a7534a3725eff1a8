# The iSCSI export from docs/devices.md, with QEMU's tools as the initiator.

target=iqn.2026-01.com.example:san-disk
url=iscsi://127.0.0.1/$target/1

pair san
a lvcreate -n disk -L 16M san
a attach san/disk
tgtd --foreground --iscsi portal=127.0.0.1:3260 >tgtd.log 2>&1 &
pids[tgtd]=$!
eventually tgtadm --mode system --op show

tgtadm --mode target --op new --tid 1 --targetname $target
tgtadm --mode logicalunit --op new --tid 1 --lun 1 --backing-store /dev/mapper/san-disk --bsoflags direct
tgtadm --mode target --op bind --tid 1 --initiator-address 127.0.0.1

random 16M >want
qemu-img convert -n -t writeback -f raw -O raw want $url
refused "in use by a program" a detach san/disk

stop a KILL
qemu-io -f raw -c "write -P 7 1M 64k" -c flush $url &
pids[initiator]=$!
start a
join initiator
qemu-io -f raw -c "write -P 7 1M 64k" want
qemu-img compare -f raw -F raw want $url

a wait san
b restore -o copy san/disk
cmp want copy
eventually tgtadm --mode target --op delete --tid 1
a detach san/disk
no_io_errors
