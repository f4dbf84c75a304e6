#!/bin/sh
# Installs a built plyfs with its mount helpers, systemd files, man pages, completions and exemption from needrestart.
#
#   sudo packaging/install.sh target/release/plyfs
#
# PREFIX (default /usr/local) and DESTDIR have their usual meanings.
set -eu
umask 022

binary=${1:?usage: install.sh PATH_TO_PLYFS}
source=$(dirname "$0")/..
prefix=${PREFIX:-/usr/local}
root=${DESTDIR:-}

install -D -m 755 "$binary" "$root$prefix/bin/plyfs"
"$root$prefix/bin/plyfs" generate "$root$prefix/share"

# mount(8) looks for helpers in /sbin only, whatever the prefix.
units=$root$prefix/lib/systemd/system
mkdir -p "$root/sbin" "$units" "$units-generators" "$root/etc/plyfs"
for helper in mount.fuse.plyfs mount.plyfs umount.fuse.plyfs mount.fuseblk.plyfs umount.fuseblk.plyfs; do
    ln -sf "$prefix/bin/plyfs" "$root/sbin/$helper"
done

ln -sf ../../../bin/plyfs "$units-generators/plyfs-generator"
sed "s|/usr/bin/plyfs|$prefix/bin/plyfs|" "$source/systemd/plyfs@.service" >"$units/plyfs@.service"
install -D -m 644 "$source/packaging/needrestart.conf" "$root/etc/needrestart/conf.d/plyfs.conf"
install -D -m 644 "$source/systemd/example.conf" "$root$prefix/share/doc/plyfs/example.conf"
install -D -m 644 -t "$root$prefix/share/doc/plyfs/examples" "$source/packaging/plyfs-rules.yml"
install -m 755 -t "$root$prefix/share/doc/plyfs/examples" "$source"/packaging/hooks/*
