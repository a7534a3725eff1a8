# Usage: run.sh BINARY-FOLDER SCENARIO...
# Runs each scenario in a folder of its own on /dev/vda, and prints its verdict.
set -eu
disk=/mnt/disk
mkdir $disk
blkid /dev/vda >/dev/null || mkfs.ext4 -q -N 4096 /dev/vda
mount -o noinit_itable /dev/vda $disk
install -D "$1/rmirror" $disk/bin/rmirror
export PATH=$disk/bin:$PATH
shift

for scenario; do
	SECONDS=0
	work=$disk/${scenario#before-}
	work=${work/after-/}
	mkdir -p "$work"
	verdict=passed
	(cd "$work" && exec bash -Eeuo pipefail -c "source /shared/lib.sh; source /shared/$scenario.sh") || verdict=FAILED
	echo "scenario $scenario: $verdict in $SECONDS s"
done
