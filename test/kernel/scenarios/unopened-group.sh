# vgremove takes away the devices of a group that cannot be opened.

start a
a vgcreate unopened
truncate -s 1M file
a lvcreate -n lv --adopt file unopened
device=$(a attach unopened/lv)
stop a
rm file
start a
eventually reports a '.problem != null and .volumes == []'
test -b "$device"
a vgremove -y --force unopened
equal "$(devices)" ""

# A new volume of that name is not attached.
a vgcreate unopened
a lvcreate -n lv -L 1M unopened
reports a '.volumes[0].device == null'
