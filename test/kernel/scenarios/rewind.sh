# A table is dropped in PostgreSQL. A snapshot on the mirror, from just before, still has its rows.

PATH=$(pg_config --bindir):$PATH
export PGHOST=/run/db PGUSER=postgres PGDATABASE=postgres
install -d -o nobody $PGHOST

# start_postgres NAME PORT
start_postgres() {
	setpriv --reuid nobody --regid nogroup --clear-groups \
		postgres -D "$mnt/$1/pg" -k $PGHOST -p "$2" -c listen_addresses= -c shared_buffers=8MB >"$1.log" 2>&1 &
	pids[$1]=$!
	eventually pg_isready -p "$2"
}
live() { psql -XAtp 5432 -c "$1"; }
drill() { psql -XAtp 5433 -c "$1"; }
summary="select count(*), md5(string_agg(item, '' order by id)) from orders"

pair db
a lvcreate -n data -L 256M db
mkdir -p "$mnt/live" "$mnt/drill"
mkfs.ext4 -q -b 4096 "$(a attach db/data)"
mount /dev/mapper/db-data "$mnt/live"
chown nobody "$mnt/live"
setpriv --reuid nobody --regid nogroup --clear-groups \
	initdb -U postgres --data-checksums --no-locale --no-instructions --wal-segsize 1 -D "$mnt/live/pg" >initdb.log 2>&1
start_postgres live 5432

live "create table orders as select id, md5(id::text) as item from generate_series(1, 5000) id"
orders=$(live "$summary")
a wait db
before=$(date +%Y-%m-%dT%H:%M:%S.%N%:z)
live "drop table orders"
live checkpoint
a wait db
refused "does not exist" live "$summary"

b lvcreate -s -n drill --at "$before" db/data
mount "$(b attach db/drill)" "$mnt/drill"
rm "$mnt/drill/pg/postmaster.pid" # it names a process that runs, as both sites share this kernel
start_postgres drill 5433
grep "redo done" drill.log
equal "$(drill "$summary")" "$orders"
equal "${orders%|*}" 5000

# Both databases go on, and neither sees the other.
drill "create table rehearsal ()"
live "create table real_work ()"
refused "does not exist" live "table rehearsal"
refused "does not exist" drill "table real_work"
refused "is mounted at" b lvremove -y db/drill
stop drill INT
stop live INT
umount "$mnt/live"
a verify db
a detach db/data

# A snapshot ends with its daemon. Its device then fails, rather than hang or show other content.
stop b KILL
start b
refused "Input/output error" dd if=/dev/mapper/db-drill of=/dev/null bs=4k count=1 iflag=direct
refused "run detach" b lvcreate -s -n drill db/data
b promote --force db
b lvcreate -n drill -L 1G db
refused "no longer means" b attach db/drill
refused "Input/output error" dd if=/dev/mapper/db-drill of=/dev/null bs=4k count=1 iflag=direct
umount "$mnt/drill"
b detach db/drill
