# Once a site knows that it is fenced, its devices fail, and can be unmounted and detached.

write() { dd if=/dev/urandom of="$1" bs=4K count=1 oflag=direct conv=notrunc,fsync status=none; }
keep_writing() { while write "$1" 2>/dev/null; do :; done; }

pair fenced
for volume in first second; do
	a lvcreate -n $volume -L 32M fenced
	mkfs.ext4 -q "$(a attach fenced/$volume)"
	mkdir "$mnt/$volume"
	mount /dev/mapper/fenced-$volume "$mnt/$volume"
done
a lvcreate -n bare -L 1M fenced
bare=$(a attach fenced/bare)
keep_writing "$mnt/first/file" &
pids[writer]=$!
eventually test -s "$mnt/first/file"
a wait fenced

b promote --force fenced
eventually reports a '.role == "fenced"'
eventually has_ended writer
join writer
refused "Input/output error" write "$bare"
umount "$mnt/first"
a detach fenced/first
refused "fenced on this site" a attach fenced/first

# So it is for a daemon that starts out fenced.
stop a KILL
start a
refused "Input/output error" write "$bare"
umount "$mnt/second"
a detach fenced/second

# A device that was kept works again if the site is promoted after all.
stop b
a promote --force fenced
write "$bare"
a detach fenced/bare
equal "$(devices)" ""
