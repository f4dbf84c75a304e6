//! The Debian package. `packaging/try-cargo-install.sh` tries cargo's ways, which take minutes.

use crate::machine::on_new_machine;

#[test]
fn the_deb_installs_rebuilds_a_disk_and_goes_without_a_trace() {
    on_new_machine(|machine| {
        machine.sh("DPKG_DEB_COMPRESSOR_TYPE=none /run/test/packaging/build-deb.sh /run/test/plyfs /srv
             # Container images tell dpkg to leave out manuals.
             rm -f /etc/dpkg/dpkg.cfg.d/*
             apt-get install -qy -o DPkg::NoTriggers=true -o DPkg::ConfigurePending=false /srv/plyfs_*.deb");
        let tried = machine.sh("TMPDIR=/srv /run/test/packaging/try-plyfs.sh");
        tried.says(&["/usr/bin/plyfs rebuilt a disk"]);

        let page = machine.sh("zcat /usr/share/man/man1/plyfs-mount.1.gz");
        page.says(&[".SH SYNOPSIS", "on_change"]);
        machine.sh("source /usr/share/bash-completion/completions/plyfs
             COMP_WORDS=(plyfs extr) COMP_CWORD=1
             _plyfs plyfs extr plyfs
             test ${COMPREPLY[0]} = extract
             test -s /usr/share/zsh/vendor-completions/_plyfs
             test -s /usr/share/fish/vendor_completions.d/plyfs.fish
             test -x /usr/lib/systemd/system-generators/plyfs-generator
             grep -q 'Permission is hereby granted' /usr/share/doc/plyfs/copyright");
        let verified = machine.sh("systemd-analyze verify --man=no plyfs@tank.service");
        assert!(!verified.stderr.contains("plyfs"), "{verified}");
        machine.make_tank();
        machine.sh("mount -t fuse.plyfs '/mnt/disk*/tank' /srv/tank; umount /srv/tank");

        machine.sh("dpkg --no-triggers --purge plyfs");
        assert_eq!(machine.sh("find /run/test/{usr,etc} -name '*plyfs*' ! -type c").stdout, "");
    });
}
