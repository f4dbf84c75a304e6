#!/bin/sh
# Builds plyfs_VERSION_ARCH.deb and prints its path. Needs dpkg-dev, but not root.
#
#   packaging/build-deb.sh [PATH_TO_PLYFS [OUTPUT_DIR]]
#
# Without arguments it builds the release binary and writes to target/.
set -eu

source=$(cd "$(dirname "$0")/.." && pwd)
binary=${1:-$source/target/release/plyfs}
output=${2:-$source/target}
[ $# -gt 0 ] || cargo build --release --locked --manifest-path "$source/Cargo.toml" --target-dir "$source/target"

. "$source/packaging/deb/common.sh"
DESTDIR=$root PREFIX=/usr "$source/packaging/install.sh" "$binary"
strip "$root/usr/bin/plyfs"
gzip -9n "$root"/usr/share/man/man1/*.1
install -m 644 "$source/README.md" "$source/CHANGELOG.md" "$root/usr/share/doc/plyfs/"
install -D -m 644 -t "$root/usr/share/doc/plyfs/docs" "$source"/docs/*

# On Debian, /sbin is a link to /usr/sbin.
mkdir "$root/usr/sbin" "$root/usr/share/man/man8"
for helper in $(ls "$root/sbin"); do
    ln -s ../bin/plyfs "$root/usr/sbin/$helper"
    case $helper in mount.*) verb=mount ;; *) verb=unmount ;; esac
    ln -s ../man1/plyfs-$verb.1.gz "$root/usr/share/man/man8/$helper.8.gz"
done
rm -r "$root/sbin"

# dpkg-shlibdeps insists on a source package around it.
mkdir "$work/debian" "$root/DEBIAN"
: >"$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/plyfs 2>"$work/log") || { cat "$work/log" >&2; exit 1; }

echo /etc/needrestart/conf.d/plyfs.conf >"$root/DEBIAN/conffiles"
install -m 755 "$source/packaging/deb/prerm" "$root/DEBIAN/prerm"
install -m 755 "$source/packaging/deb/reload" "$root/DEBIAN/postinst"
install -m 755 "$source/packaging/deb/reload" "$root/DEBIAN/postrm"

version=$("$root/usr/bin/plyfs" --version | cut -d ' ' -f 2)
pack plyfs "$version" "$(dpkg --print-architecture)" "$output" <<CONTROL
Depends: fuse3, ${libraries#shlibs:Depends=}
Suggests: cockpit-plyfs, smartmontools
Section: otherosfs
Description: one directory over several disks, any few of which may fail
 plyfs is a FUSE filesystem that spreads files over ordinary directories, one
 on each disk, with checksums and a layered regenerating code. It rebuilds a
 lost disk from fewer reads than RAID needs.
CONTROL
