# What scenarios share. A scenario has two sites, a and b, in its working folder. /dev/vdb
# and /dev/vdc have 32 MiB in 4 KiB sectors, and keep the data of a discarded range.

# Only a failure waits this many seconds.
patience=300
declare -A pids=() flags=() listen=([a]=127.0.0.1:7701 [b]=127.0.0.1:7702)
mnt=/mnt/$(basename "$PWD")
mkdir -p "$mnt"
dmesg --clear

finish() {
	if (($?)); then
		tail -n 15 ./*.log || true
		dmesg | tail -n 15
	fi
	kill -9 "${pids[@]}" 2>/dev/null || true
}
trap finish EXIT
trap 'echo "${BASH_SOURCE[0]}:$LINENO: failed: $BASH_COMMAND" >&2' ERR

fail() {
	local top=$((${#BASH_LINENO[@]} - 2))
	echo "${BASH_SOURCE[top + 1]}:${BASH_LINENO[top]}: $*" >&2
	exit 1
}

# equal GOT WANT
equal() { [[ $1 == "$2" ]] || fail "got '$1', want '$2'"; }

# refused TEXT COMMAND...: the command fails, and says TEXT.
refused() {
	local said
	if said=$("${@:2}" 2>&1); then fail "this succeeded: ${*:2}"; fi
	[[ $said == *"$1"* ]] || fail "'$1' is missing from '$said'"
}

# eventually COMMAND...
eventually() {
	local deadline=$((SECONDS + patience))
	until "$@" >/dev/null 2>&1; do
		((SECONDS < deadline)) || fail "this never succeeded: $*"
		sleep 0.2
	done
}

a() { rmirror --dir "$PWD/a" "$@"; }
b() { rmirror --dir "$PWD/b" "$@"; }

# start SITE [WRAPPER...]
start() {
	[[ -e key ]] || rmirror keygen key >/dev/null
	rm -f "$1/nbd.sock"
	"${@:2}" rmirror --dir "$PWD/$1" serve --key-file key --listen "${listen[$1]}" ${flags[$1]-} >>"$1.log" 2>&1 &
	pids[$1]=$!
	eventually test -S "$1/nbd.sock"
	eventually "$1" status
}

# stop NAME [SIGNAL]
stop() {
	kill "-${2:-TERM}" "${pids[$1]}"
	wait "${pids[$1]}" 2>/dev/null || [[ $# == 2 ]]
	unset "pids[$1]"
}

has_ended() { ! kill -0 "${pids[$1]}"; }

# join NAME waits for a background job, and returns its status.
join() {
	local pid=${pids[$1]}
	unset "pids[$1]"
	wait "$pid"
}

# pair VG [SETTINGS...] starts both sites, with a group that a mirrors to b.
pair() {
	start a
	start b
	a vgcreate --mirror "${listen[b]}" "$@"
}

# reports SITE FILTER: the site's first group passes a jq filter.
reports() { "$1" status --json | jq -e ".groups[0] | $2"; }

random() { head -c "$1" /dev/urandom; }

# checksums FOLDER
checksums() { (cd "$1" && find . -type f -print0 | sort -z | xargs -0 cksum); }

# devices lists the kernel's connected NBD devices, and its device-mapper devices.
devices() {
	shopt -s nullglob
	echo /sys/block/nbd*/backend /sys/block/dm-*
}

no_io_errors() { equal "$(dmesg | grep -i 'I/O error' || true)" ""; }
