# Each refusal says why, and leaves no device behind.

mkdir -m 700 a
rmirror keygen key
chown -R nobody a key
start a setpriv --reuid nobody --regid nogroup --clear-groups
a vgcreate bad
a lvcreate -n lv -L 16M bad
refused "runs as root" a attach bad/lv
stop a

chown -R root a key
start a
mkdir -p /run/modprobe.d
for module in nbd dm-mod; do
	# With no device to start with, the kernel has to add each.
	printf 'install %s /bin/false\noptions nbd nbds_max=0\n' $module >/run/modprobe.d/test.conf
	refused "module $module is missing; run \`modprobe $module\`" a attach bad/lv
done
rm /run/modprobe.d/test.conf
refused "has no volume named" a attach bad/other
refused "is not attached" a detach bad/lv

# This fails at the very last step.
mkdir -p /dev/mapper/bad-lv
refused "make /dev/mapper/bad-lv" a attach bad/lv
rmdir /dev/mapper/bad-lv
equal "$(devices)" ""
reports a '.volumes[0].device == null'

device=$(a attach bad/lv)
mkfs.ext4 -q "$device"
mount "$device" "$mnt"
for command in "detach bad/lv" "lvremove -y bad/lv" "vgremove -y bad" "demote --force bad"; do
	refused "is mounted at \"$mnt\"" a $command
done
echo "still served" | dd of="$mnt/file" conv=fsync status=none
refused "own volume bad/lv" a lvcreate -n circle --adopt "$mnt/file" bad
refused "own volume bad/lv" a vgcreate --path "$mnt/new" circle
umount "$mnt"
refused "own volume bad/lv" a lvcreate -n circle --adopt "$device" bad
exec 3<"$device"
refused "in use by a program" a lvremove -y bad/lv
exec 3<&-
a lvremove -y bad/lv
equal "$(devices)" ""
test ! -L "$device"
