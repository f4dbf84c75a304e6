//! The Debian package. `packaging/try-cargo-install.sh` tries cargo's ways, which take minutes.

use crate::machine::{Machine, on_new_machine};
use crate::manual::block;

/// Leaves both packages in /srv.
pub fn build(machine: &Machine) {
    machine.sh("export DPKG_DEB_COMPRESSOR_TYPE=gzip DPKG_DEB_COMPRESSOR_LEVEL=1
         /run/test/packaging/build-deb.sh /run/test/plyfs /srv
         /run/test/packaging/build-cockpit-deb.sh /srv");
}

pub fn install(machine: &Machine, packages: &str) {
    // Container images tell dpkg to leave out manuals.
    machine.sh(&format!(
        "rm -f /etc/dpkg/dpkg.cfg.d/*
         apt-get install -qy --no-install-recommends -o DPkg::NoTriggers=true -o DPkg::ConfigurePending=false {packages}"
    ));
}

/// Reads the setting as needrestart does: as Perl, which gives patterns for the names of units.
fn assert_needrestart_spares_pools(machine: &Machine) {
    let script = r#"use strict; my %nrconf; eval `cat /etc/needrestart/conf.d/plyfs.conf`; die $@ if $@;
        my $rules = $nrconf{override_rc};
        for my $unit (@ARGV) { $unit =~ /$_/ and print "$unit $rules->{$_}\n" for keys %$rules }"#;
    let spared = machine.sh(&format!("perl -e '{script}' plyfs@tank.service plyfs-other.service ssh.service"));
    assert_eq!(spared.stdout, "plyfs@tank.service 0\n");
}

#[test]
fn the_install_script_exempts_pools_from_needrestart() {
    on_new_machine(|machine| {
        machine.sh("rm -f /etc/needrestart/conf.d/plyfs.conf; /run/test/packaging/install.sh /run/test/plyfs");
        assert_needrestart_spares_pools(machine);
    });
}

#[test]
fn lintian_finds_no_error() {
    on_new_machine(|machine| {
        build(machine);
        machine.sh("TMPDIR=/run/test lintian --allow-root --fail-on error /srv/plyfs_*.deb /srv/cockpit-plyfs_*.deb");
    });
}

#[test]
fn an_upgrade_leaves_the_pools_running_and_removal_stops_and_disables_them() {
    on_new_machine(|machine| {
        machine.stand_in_for_systemd();
        build(machine);
        install(machine, "/srv/plyfs_*.deb");
        machine.make_tank();
        machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
        machine.sh(block("install", "systemctl enable"));
        machine.sh("mkdir /mnt/disk{1..3}/media /srv/media; plyfs create /mnt/disk*/media
             sed s/tank/media/ /etc/plyfs/tank.conf >/etc/plyfs/media.conf
             systemctl enable --now plyfs@media");
        let enabled = || machine.sh("find /etc/systemd -name 'plyfs@*'").stdout.lines().count();
        let daemons = machine.daemons();

        machine.sh("dpkg --no-triggers --install /srv/plyfs_*.deb; cp /run/test/file /srv/tank");
        assert_eq!((daemons.len(), enabled()), (2, 2));
        assert_eq!(machine.daemons(), daemons);

        machine.sh("dpkg --no-triggers --remove plyfs");
        machine.try_sh("findmnt -t fuse.plyfs,fuseblk.plyfs | grep /srv").exits(1);
        assert_eq!(enabled(), 0);

        install(machine, "/srv/plyfs_*.deb");
        machine.sh("systemctl enable --now plyfs@tank; cmp /run/test/file /srv/tank/file");
    });
}

#[test]
fn the_deb_installs_rebuilds_a_disk_and_goes_without_a_trace() {
    on_new_machine(|machine| {
        build(machine);
        install(machine, "/srv/plyfs_*.deb");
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
             cd /usr/share/doc/plyfs
             test -x examples/plyfs-mail -a -x examples/plyfs-ntfy -a -s examples/plyfs-rules.yml
             cmp README.md /run/test/README.md
             ls $(grep -o 'docs/[a-z-]*[.][a-z]*' README.md)
             grep -q 'Permission is hereby granted' /usr/share/doc/plyfs/copyright");
        // dpkg puts files in /etc in place only in this step, which `install` leaves out.
        machine.sh("dpkg --no-triggers --configure plyfs");
        assert_needrestart_spares_pools(machine);
        let verified = machine.sh("systemd-analyze verify --man=no plyfs@tank.service");
        assert!(!verified.stderr.contains("plyfs"), "{verified}");
        machine.make_tank();
        machine.sh("mount -t fuse.plyfs '/mnt/disk*/tank' /srv/tank; umount /srv/tank");

        machine.sh("dpkg --no-triggers --purge plyfs");
        assert_eq!(machine.sh("find /run/test/{usr,etc} -name '*plyfs*' ! -type c").stdout, "");
    });
}
