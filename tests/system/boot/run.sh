#!/bin/sh
# Boots Debian in QEMU twice with the package installed, the second time without one disk, for what
# only a real systemd and the kernel's NFS server can show. Too slow for CI. Needs root, an amd64
# machine, and the packages mmdebstrap, qemu-system-x86 and e2fsprogs.
#
#   tests/system/boot/run.sh target/plyfs_*.deb
#
# BASE names a directory in which to keep the guest's system between runs, and SOURCES a mirror or
# a file of apt sources.
set -eu

package=${1:?usage: run.sh PLYFS_DEB}
here=$(dirname "$0")
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
base=${BASE:-$work/base}

[ -d "$base" ] || mmdebstrap --quiet --variant=essential \
    --include=systemd-sysv,udev,kmod,fuse3,nfs-kernel-server,e2fsprogs,linux-image-cloud-amd64 \
    bookworm "$base" ${SOURCES:+"$SOURCES"}

root=$work/root
cp -a "$base" "$root"
cp "$package" "$root/root/plyfs.deb"
cp "$here/guest.sh" "$root/root/"
cat >"$root/etc/systemd/system/trial.service" <<UNIT
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/root/guest.sh
StandardOutput=tty
StandardError=tty
TTYPath=/dev/ttyS0
UNIT
mke2fs -q -t ext4 -d "$root" "$work/system.img" 2G
for number in 1 2 3 4 5 6; do
    mke2fs -q -t ext4 -L "disk$number" "$work/disk$number.img" 512M
done

boot() {
    drives=
    for name in system "$@"; do
        drives="$drives -drive file=$work/$name.img,format=raw,if=virtio,cache=unsafe"
    done
    # shellcheck disable=SC2086
    timeout --foreground 900 qemu-system-x86_64 -cpu max -m 2G -nic none -nographic -no-reboot \
        -kernel "$root"/boot/vmlinuz-* -initrd "$root"/boot/initrd.img-* $drives \
        -append 'root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.wants=trial.service systemd.mask=serial-getty@ttyS0.service' \
        </dev/null | tee "$work/console"
    grep -q '^PASSED' "$work/console"
}

boot disk1 disk2 disk3 disk4 disk5 disk6
boot disk6 disk5 disk4 disk2 disk1
echo "both boots passed"
