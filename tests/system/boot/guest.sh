#!/bin/bash
# What run.sh has the guest do on each boot.
set -eu
trap 'echo "FAILED: $BASH_COMMAND"; journalctl --no-pager -n 60' ERR
set -E
cd /root

eventually() { timeout 120 bash -c "until $1; do sleep 0.5; done"; }

set_up() {
    dpkg --install plyfs.deb
    head -c 8000000 /dev/urandom >file
    local after=
    for disk in disk{1..6}; do
        mkdir "/mnt/$disk"
        echo "LABEL=$disk /mnt/$disk ext4 nofail,x-systemd.device-timeout=30s 0 2" >>/etc/fstab
        after+=,x-systemd.after=/mnt/$disk
    done
    mount -a
    for pool in tank media; do
        mkdir /mnt/disk{1..6}/$pool /srv/$pool
        plyfs create /mnt/disk*/$pool
    done
    echo "/mnt/disk*/media /srv/media fuse.plyfs nofail,noatime,wait=5s$after 0 0" >>/etc/fstab
    printf '%s\n' 'mount = /srv/tank' 'disk = /mnt/disk*/tank' 'options = wait=5s' >/etc/plyfs/tank.conf
    systemctl daemon-reload
    systemctl enable --now plyfs@tank
    systemctl start srv-media.mount
    plyfs status /srv/tank
    plyfs status /srv/media
}

restarts_after_a_crash() {
    cp file /srv/tank/synced
    plyfs sync /srv/tank
    systemctl kill --signal=KILL plyfs@tank
    eventually "systemctl show -p NRestarts plyfs@tank | grep -q =1 && systemctl -q is-active plyfs@tank"
    cmp file /srv/tank/synced
}

# The client keeps a file open while the pool is mounted anew.
exports_over_nfs() {
    echo '/srv/tank 127.0.0.1(rw,fsid=1,no_subtree_check,no_root_squash)' >/etc/exports
    mkdir /mnt/client
    for version in 3 4.2; do
        systemctl restart nfs-server
        mount -t nfs -o vers=$version,nolock 127.0.0.1:/srv/tank /mnt/client
        mkdir /mnt/client/nfs$version
        cp file /mnt/client/nfs$version/file
        exec 3</mnt/client/nfs$version/file
        systemctl stop nfs-server
        plyfs unmount /srv/tank
        systemctl restart plyfs@tank
        systemctl start nfs-server
        echo 3 >/proc/sys/vm/drop_caches
        cmp file - <&3
        exec 3<&-
        umount /mnt/client
        echo "NFS $version kept its file handle"
    done
    systemctl disable --now nfs-server
}

# Each pool was closed before the first disk was unmounted.
stopped_in_order() {
    journalctl -b -1 -o cat >log
    sed -n '/^last writes/,/^Unmounting mnt-disk/p' log >stopping
    grep '^Unmounting mnt-disk' stopping
    grep '/srv/tank: unmounted; all is durable' stopping
    grep '^Unmounted srv-media' stopping
}

removal_stops_and_disables() {
    dpkg --remove plyfs
    test "$(systemctl show -P ActiveState plyfs@tank)" = inactive
    test -z "$(sed -n '\| /srv/tank |p' /proc/mounts)$(find /etc/systemd -name 'plyfs@*')"
    cmp file /srv/media/last
    echo 'removal stopped and disabled the service'
}

if [[ ! -e file ]]; then
    set_up
    restarts_after_a_crash
    exports_over_nfs
    echo 'last writes' | systemd-cat
    cp file /srv/tank/last
    cp file /srv/media/last
else
    systemctl is-active plyfs@tank
    eventually "systemctl -q is-active srv-media.mount"
    for pool in tank media; do
        cmp file /srv/$pool/last
        plyfs status /srv/$pool | grep 'is degraded'
        journalctl -b -t plyfs -p warning | grep "/srv/$pool: .*/mnt/disk3/$pool"
    done
    stopped_in_order
    removal_stops_and_disables
fi
echo PASSED
