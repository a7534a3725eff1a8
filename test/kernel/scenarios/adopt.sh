# A device with 4 KiB sectors, whose discarded ranges keep their data, is mirrored in place.

mib=$((1 << 20))
direct() { dd if="$1" bs=1M iflag=direct status=none "${@:2}"; }
# slice MIB makes a device of the start of /dev/vdb, which can grow as LVM's do.
slice() { echo "0 $(($1 * 2048)) linear /dev/vdb 0"; }

random 12M >want
dd if=want of=/dev/vdb bs=1M conv=fsync status=none
blkdiscard -f -l 1M /dev/vdb
direct /dev/vdb count=12 | cmp want -

pair adopt
mkfs.ext4 -q /dev/vdc
mount /dev/vdc "$mnt"
refused "/dev/vdc is mounted at $mnt" a lvcreate -n lv --adopt /dev/vdc adopt
umount "$mnt"

modprobe dm-mod
dmsetup create slice --uuid slice-of-vdb --table "$(slice 8)"
dmsetup mknodes slice
ln -s /dev/mapper/slice link
a lvcreate -n lv --adopt "$PWD/link" adopt
refused "in use" a lvcreate -n again --adopt /dev/mapper/slice adopt
refused "in use" a lvcreate -n below --adopt /dev/vdb adopt
refused "in use" mkfs.ext4 -q /dev/mapper/slice

device=$(a attach adopt/lv)
equal "$(blockdev --getss "$device")" 4096
equal "$(nbdinfo --json "nbd+unix:///adopt/lv?socket=$PWD/a/nbd.sock" | jq '.exports[0].block_size_minimum')" 4096
direct "$device" | cmp -n $((8 * mib)) want -

blkdiscard -f -o 1M -l 1M "$device"
blkdiscard -f -z -o 3M -l 1M "$device"
for at in 1 3; do dd if=/dev/zero of=want bs=1M seek=$at count=1 conv=notrunc status=none; done
random 1M | tee piece | dd of="$device" bs=1M seek=5 iflag=fullblock oflag=direct conv=fsync status=none
dd if=piece of=want bs=1M seek=5 conv=notrunc status=none

# What the device holds beyond its old end becomes part of the volume.
refused "grow the device first" a lvextend -L 12M adopt/lv
dmsetup reload slice --table "$(slice 12)"
dmsetup resume slice
a lvextend -L 12M adopt/lv
equal "$(blockdev --getss "$device")" 4096
direct "$device" | cmp want -
a wait adopt

stop a
ln -sfn /dev/vdc link
other=$(cksum </dev/vdc)
start a
eventually reports a '.problem | test("is now the device \"disk2\", not the adopted \"slice-of-vdb\"")'
equal "$(cksum </dev/vdc)" "$other"
ln -sfn /dev/mapper/slice link
eventually reports a '.problem == null'
direct "$device" | cmp want -

# The zeroes must be written over what the output holds, and its tail left alone.
random 13M | tee old | dd of=/dev/vdc bs=1M iflag=fullblock conv=fsync status=none
refused "--force" b restore -o /dev/vdc adopt/lv
refused "in use" b restore --force -o /dev/mapper/slice adopt/lv
b restore --force -o /dev/vdc adopt/lv
direct /dev/vdc count=13 | cmp - <(cat want; tail -c 1M old)

# The mirror goes its own way here, so that it keeps the volume.
a vgchange --remove-mirror "${listen[b]}" adopt
a lvremove -y adopt/lv
dmsetup remove --retry slice
direct /dev/vdb count=12 | cmp want -

b promote --force adopt
equal "$(b attach adopt/lv)" "$device"
equal "$(blockdev --getss "$device")" 4096
direct "$device" | cmp want -
b detach adopt/lv
equal "$(devices)" ""
