#!/usr/bin/env bash
# Usage, as root: make-system.sh IMAGE
# Makes an ext4 image of a clean Debian, of this machine's release and from its mirror.
# Two copies of it can log in to each other.
set -euo pipefail
declare -r image=$1 root=$1.root
trap 'rm -rf --one-file-system "$root" "$image.part"' EXIT

release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
# shellcheck disable=SC2016 # the variable is apt's
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $release" | sed -n 1p)
debootstrap --variant=minbase --include=systemd-sysv,dbus,udev,dmsetup,kmod,iproute2,openssh-server,man-db \
  "$release" "$root" "${mirror:?apt knows no Debian mirror; run apt-get update}"

rm -f "$root"/var/lib/apt/lists/*_* "$root"/var/cache/apt/archives/*.deb "$root/var/lib/man-db/auto-update"
chroot "$root" ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
cp "$root"/root/.ssh/{id_ed25519.pub,authorized_keys}
printf '%s\n' 'StrictHostKeyChecking accept-new' 'ConnectionAttempts 600' 'KexAlgorithms curve25519-sha256' >"$root/root/.ssh/config"
printf '%s\n' '127.0.0.1 localhost' '192.0.2.1 a.example' '192.0.2.2 b.example' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"

mkfs.ext4 -q -d "$root" "$image.part" 16G
chmod 644 "$image.part"
mv "$image.part" "$image"
