# Writes numbered records to a filesystem and to a bare volume, until the power goes.

# With batches this far apart, only a flush makes a write durable.
pair power --rpo 1h --min-interval 1m --max-interval 1m
a lvcreate -n files -L 256M power
a lvcreate -n bare -L 256M power
files=$(a attach power/files)
bare=$(a attach power/bare)
mkfs.ext4 -q -b 4096 "$files"
mount "$files" "$mnt"
sync key

for ((i = 1; ; i++)); do
	printf '%8191d\n' $i >/run/record
	dd if=/run/record of="$mnt/$i" conv=fsync status=none
	dd if=/run/record of="$bare" bs=8K seek=$((i - 1)) oflag=direct,dsync conv=notrunc status=none
	echo "flushed $i;"
done
