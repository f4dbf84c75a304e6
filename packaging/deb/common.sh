# shellcheck shell=sh
# What both packages share. The caller sets $source to the checkout.

umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
# Debian demands an address. This one is reserved, and reaches nobody.
maintainer=${MAINTAINER:-The plyfs project <plyfs@example.org>}

# pack NAME VERSION ARCHITECTURE OUTPUT_DIR: packs $root and prints the package's path.
# The rest of the control file comes on standard input.
pack() {
    doc=$root/usr/share/doc/$1
    mkdir -p "$doc" "$root/DEBIAN"
    {
        cat "${source:?}/LICENSE-MIT"
        printf '\n%s\n' 'You may instead use it under the Apache License 2.0: /usr/share/common-licenses/Apache-2.0'
    } >"$doc/copyright"
    printf '%s (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' "$1" "$2" "$2" "$maintainer" \
        "$(date -uR -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")" | gzip -9n >"$doc/changelog.gz"
    {
        printf '%s\n' "Package: $1" "Version: $2" "Architecture: $3" "Maintainer: $maintainer" \
            "Installed-Size: $(du -sk "$root" | cut -f 1)" 'Priority: optional'
        cat
    } >"$root/DEBIAN/control"
    (cd "$root" && find usr -type f -exec md5sum {} +) | sort -k 2 >"$root/DEBIAN/md5sums"
    dpkg-deb --root-owner-group --build "$root" "$4/$1_$2_$3.deb" >&2
    echo "$4/$1_$2_$3.deb"
}
