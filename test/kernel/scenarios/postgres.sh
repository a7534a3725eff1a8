# The primary is killed under pgbench, which has its data and its log on two volumes.

PATH=$(pg_config --bindir):$PATH
export PGHOST=/run/db PGUSER=postgres PGDATABASE=postgres
install -d -o nobody $PGHOST

as_user() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
sql() { psql -XAtc "$1"; }
transactions() { sql "select count(*) from pgbench_history"; }
has_committed() { (($(transactions) >= $1)); }

# mount_both SITE
mount_both() {
	for volume in data log; do
		mkdir -p "$mnt/$volume"
		mount "$("$1" attach db/$volume)" "$mnt/$volume"
	done
}

start_postgres() {
	setpriv --reuid nobody --regid nogroup --clear-groups \
		postgres -D "$mnt/data/pg" -k $PGHOST -c listen_addresses= -c shared_buffers=16MB >"$1" 2>&1 &
	pids[postgres]=$!
	eventually pg_isready
}

pair db
for volume in data log; do
	a lvcreate -n $volume -L 512M db
	mkfs.ext4 -q -b 4096 "$(a attach db/$volume)"
done
mount_both a
chown nobody "$mnt"/*
as_user initdb -U postgres --data-checksums --no-locale --no-instructions -D "$mnt/data/pg" -X "$mnt/log/wal" >initdb.log 2>&1
start_postgres first.log
pgbench -q -i

pgbench -c 4 -T 3600 >pgbench.log 2>&1 &
pids[pgbench]=$!
eventually has_committed 200
sql checkpoint
eventually has_committed $(($(transactions) + 200))
mirrored=$(transactions)
a wait db
eventually has_committed $(($(transactions) + 100))
stop a KILL
b promote --force db

# Both sites share this kernel, so the old primary has to give up the devices' names. Once
# it is back it learns that it is fenced, which ends the database's I/O with errors.
stop pgbench KILL
start a
eventually reports a '.role == "fenced"'
kill -QUIT "${pids[postgres]}" 2>/dev/null || true # it may have ended at the first error
join postgres || true
for volume in data log; do
	eventually umount "$mnt/$volume"
	a detach db/$volume
done
stop a

mount_both b
start_postgres second.log
grep "automatic recovery in progress" second.log
grep "redo done" second.log
echo "$mirrored transactions were mirrored for certain, and $(transactions) are there"
has_committed "$mirrored"
total=$(sql "select sum(delta) from pgbench_history")
equal "$(sql "select sum(abalance), count(*) from pgbench_accounts")" "$total|100000"
equal "$(sql "select sum(tbalance) from pgbench_tellers")" "$total"
equal "$(sql "select sum(bbalance) from pgbench_branches")" "$total"
stop postgres
pg_checksums -D "$mnt/data/pg"
for volume in data log; do
	umount "$mnt/$volume"
	e2fsck -fn /dev/mapper/db-$volume
done
