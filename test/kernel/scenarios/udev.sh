# Starts udev for the scenarios that follow. It announces a device to systemd, whose mounts wait for that.

/lib/systemd/systemd-udevd --daemon >udev.log 2>&1
udevadm control --ping
start a
a vgcreate udev
a lvcreate -n lv -L 8M udev
device=$(a attach udev/lv)
mkfs.ext4 -q "$device"
# The next attachment is like one at boot, with a filesystem in place.
a detach udev/lv
a attach udev/lv
udevadm settle
properties=$(udevadm info "$device")
[[ $properties == *ID_FS_TYPE=ext4* && $properties == *:systemd:* && $properties != *SYSTEMD_READY=0* ]] || fail "$properties"
a detach udev/lv
equal "$(devices)" ""
