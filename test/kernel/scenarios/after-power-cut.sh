# The devices return by themselves, with every record that was reported as flushed.

flushed=$(</shared/flushed)
printf '%8191d\n' $(seq "$flushed") >want
start a
start b
eventually test -b /dev/mapper/power-files -a -b /dev/mapper/power-bare
cmp -n $((flushed * 8192)) want /dev/mapper/power-bare
mount /dev/mapper/power-files "$mnt"
cat $(seq -f "$mnt/%g" "$flushed") | cmp want -
umount "$mnt"
e2fsck -fn /dev/mapper/power-files
a wait power
a verify power
