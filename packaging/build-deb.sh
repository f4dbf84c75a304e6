#!/bin/sh
# Builds plyfs_VERSION_ARCH.deb and prints its path. Needs dpkg-dev, but not root.
#
#   packaging/build-deb.sh [PATH_TO_PLYFS [OUTPUT_DIR]]
#
# Without arguments it builds the release binary and writes to target/.
set -eu
umask 022

source=$(cd "$(dirname "$0")/.." && pwd)
binary=${1:-$source/target/release/plyfs}
output=${2:-$source/target}
[ $# -gt 0 ] || cargo build --release --locked --manifest-path "$source/Cargo.toml" --target-dir "$source/target"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
DESTDIR=$root PREFIX=/usr "$source/packaging/install.sh" "$binary"
strip "$root/usr/bin/plyfs"
gzip -9n "$root"/usr/share/man/man1/*.1
cp "$source"/docs/*.md "$root/usr/share/doc/plyfs/"
cat "$source/LICENSE-MIT" "$source/LICENSE-APACHE" >"$root/usr/share/doc/plyfs/copyright"

# dpkg-shlibdeps insists on a source package around it.
mkdir "$work/debian" "$root/DEBIAN"
: >"$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/plyfs 2>"$work/log") || { cat "$work/log" >&2; exit 1; }

version=$("$root/usr/bin/plyfs" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<CONTROL
Package: plyfs
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-The plyfs project <root@localhost>}
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: fuse3, ${libraries#shlibs:Depends=}
Section: otherosfs
Priority: optional
Description: one directory over several disks, any few of which may fail
 plyfs is a FUSE filesystem that spreads files over ordinary directories, one
 on each disk, with checksums and a layered regenerating code. It rebuilds a
 lost disk from fewer reads than RAID needs.
CONTROL

# Running pools are left alone on an upgrade: they keep the old program until remounted.
for script in postinst postrm; do
    printf '%s\n' '#!/bin/sh' 'set -e' \
        'if [ -d /run/systemd/system ]; then systemctl daemon-reload || true; fi' >"$root/DEBIAN/$script"
    chmod 755 "$root/DEBIAN/$script"
done

package=$output/plyfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
