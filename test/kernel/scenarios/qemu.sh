# QEMU's disks from docs/devices.md. Its monitor makes the requests that a guest would.

# machine DRIVE [WRAPPER...] starts QEMU, which takes commands from descriptor 3.
machine() {
	rm -f monitor qemu.log
	mkfifo monitor
	"${@:2}" stdbuf -oL qemu-system-x86_64 -S -m 32 -accel tcg,tb-size=8 -nodefaults -display none -monitor stdio \
		-drive "if=none,id=disk,format=raw,cache=none,discard=unmap,$1" -device virtio-blk-pci,drive=disk <monitor >qemu.log 2>&1 &
	pids[qemu]=$!
	exec 3>monitor
}
request() { echo "qemu-io disk \"$1\"" >&3; }
has_written() { grep "wrote 65536/65536 bytes at offset $1" qemu.log; }

# outlives_daemon BYTE writes before and during an outage, and checks the mirror.
outlives_daemon() {
	request "write -P $1 0 64k"
	eventually has_written 0
	stop a KILL
	request "write -P $1 64k 64k"
	start a
	eventually has_written 65536
	echo quit >&3
	join qemu
	a wait vm
	b restore --force -o copy vm/root
	qemu-io -f raw -c "read -P $1 0 128k" copy
}

nobody=(setpriv --reuid nobody --regid nogroup --clear-groups)
flags[a]="--nbd 127.0.0.1:10809"
pair vm
a lvcreate -n root -L 64M vm

nbd=file.driver=nbd,file.export=vm/root,file.reconnect-delay=600
machine "$nbd,file.server.type=unix,file.server.path=$PWD/a/nbd.sock"
outlives_daemon 1

refused "Permission denied" "${nobody[@]}" qemu-img info "nbd+unix:///vm/root?socket=$PWD/a/nbd.sock"
machine "$nbd,file.server.type=inet,file.server.host=127.0.0.1,file.server.port=10809" "${nobody[@]}"
outlives_daemon 2

device=$(a attach vm/root)
chown nobody "$device"
machine "file=$device" "${nobody[@]}"
outlives_daemon 3
a detach vm/root
