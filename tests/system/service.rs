//! The systemd unit, with this test in systemd's place.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::process::Signal;

use crate::common::command::{Run, Running};
use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, with_tank};
use crate::manual::block;

/// `plyfs@tank.service`, started by its own `ExecStart`.
struct Service {
    process: Running,
    socket: UnixDatagram,
}

impl Service {
    fn start(machine: &Machine, socket_name: &str) -> Service {
        Service::start_with(machine, socket_name, "")
    }

    /// `variables` are assignments for the shell.
    fn start_with(machine: &Machine, socket_name: &str, variables: &str) -> Service {
        let socket = match socket_name.strip_prefix('@') {
            Some(name) => UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()),
            None => UnixDatagram::bind(socket_name),
        };
        let unit = fs::read_to_string("/usr/local/lib/systemd/system/plyfs@.service").unwrap();
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart="));
        let mut command = machine.shell(&format!("{variables} exec {}", line.unwrap().replace("%i", "tank")));
        Service { socket: socket.unwrap(), process: command.env("NOTIFY_SOCKET", socket_name).start() }
    }

    fn message_within(&self, limit_seconds: u64) -> Option<String> {
        let mut message = [0; 256];
        self.socket.set_read_timeout(Some(seconds(limit_seconds))).unwrap();
        let len = self.socket.recv(&mut message).ok()?;
        Some(String::from_utf8_lossy(&message[..len]).into_owned())
    }

    #[track_caller]
    fn expect(&self, message: &str) {
        let received = self.message_within(60);
        assert_eq!(received.as_deref(), Some(message), "{}", self.process.stderr_so_far());
    }
}

#[test]
fn it_is_ready_once_it_serves_and_stops_with_the_disks_free() {
    with_tank(|machine| {
        machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
        machine.sh("mkdir /mnt/late; mount --move /mnt/disk4 /mnt/late");
        let mut service = Service::start(machine, "/run/notify");
        wait_until("it waits for the late disk", seconds(30), || {
            service.process.stderr_so_far().contains("/mnt/disk4/tank")
        });
        assert_eq!(service.message_within(1), None);
        machine.sh("mount --move /mnt/late /mnt/disk4");
        service.expect("READY=1");
        machine.sh("plyfs status /srv/tank; cp /run/test/file /srv/tank");

        service.process.signal(Signal::TERM);
        service.expect("STOPPING=1");
        service.process.finish(seconds(60)).ok();
        machine.try_sh("findmnt /srv/tank").exits(1);
        machine.sh("umount /mnt/disk1; plyfs extract /mnt/disk*/tank --to /srv/out; cmp /run/test/file /srv/out/file");
    });
}

#[test]
fn it_starts_without_a_disk_and_again_after_a_crash() {
    with_tank(|machine| {
        machine.sh("cp /usr/local/share/doc/plyfs/example.conf /etc/plyfs/tank.conf
             echo 'options = wait=1s' >>/etc/plyfs/tank.conf
             umount /mnt/disk4");
        let mut service = Service::start(machine, "@first");
        service.expect("READY=1");
        machine.sh("cp /run/test/file /srv/tank; plyfs sync /srv/tank");
        service.process.signal(Signal::KILL);
        service.process.finish(seconds(60));

        let service = Service::start(machine, "@second");
        service.expect("READY=1");
        machine.sh("cmp /run/test/file /srv/tank/file; rmdir /mnt/disk4");
    });
}

/// Starts the service, makes each flush of a file that has grown take so long, writes a file, and stops the service.
fn stop_with_slow_flushes(machine: &Machine, milliseconds: u32) -> Service {
    machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
    machine.write("/run/test/shim.c", include_str!("../faults/shim.c"));
    machine.sh("cd /run/test; cc -shared -fPIC -pthread -o shim.so shim.c -ldl");
    let mut service = Service::start_with(machine, "@notify", "FAULTS=/run/test LD_PRELOAD=/run/test/shim.so");
    service.expect("READY=1");
    machine.sh(&format!("echo {milliseconds} >/run/test/slow-commits; echo last >/srv/tank/file"));
    service.process.signal(Signal::TERM);
    service.expect("STOPPING=1");
    service
}

#[test]
fn a_slow_last_flush_extends_the_time_out() {
    with_tank(|machine| {
        let service = stop_with_slow_flushes(machine, 1500);
        service.expect("EXTEND_TIMEOUT_USEC=180000000");
        machine.sh("rm /run/test/slow-commits");
        service.process.finish(seconds(60)).ok();
    });
}

#[test]
fn a_last_flush_that_is_stuck_does_not_extend_the_time_out() {
    with_tank(|machine| {
        let mut service = stop_with_slow_flushes(machine, 600_000);
        // The first writes may still count as progress.
        assert!((0..10).any(|_| service.message_within(3).is_none()), "it keeps asking for time");
        assert!(!service.process.has_ended());
    });
}

const GENERATE: &str = "mkdir /run/{ours,theirs}
    /usr/local/lib/systemd/system-generators/plyfs-generator /run/ours
    /lib/systemd/system-generators/systemd-fstab-generator /run/theirs{,,}";

#[test]
fn the_generator_names_mounts_as_systemd_does_behind_symbolic_links() {
    with_tank(|machine| {
        machine.sh("cd /srv; mkdir -p real/{a1,b1,c,far,top} bays
             ln -s real link; ln -s /srv/link chain; ln -s ../real/far bays/1; ln -s unmounted/x dangling
             ln -s real/top/tank point; ln -s loop loop");
        let points = ["link/a1", "real/b1", "chain/c", "real/far", "dangling/d1", "real/top", "link/unrelated"];
        machine.write("/etc/fstab", &points.map(|point| format!("/dev/sdz /srv/{point} ext4 nofail\n")).concat());
        let disks = ["real/a*", "link/b*", "link/c", "bays/*", "dangling/d?", "loop"];
        let disks = disks.map(|disk| format!("disk = /srv/{disk}/tank\n")).concat();
        machine.write("/etc/plyfs/tank.conf", &format!("mount = /srv/point\n{disks}"));
        machine.sh(GENERATE);

        let order = machine.sh("cat /run/ours/plyfs@tank.service.d/*").stdout;
        let units = machine.sh("cd /run/theirs; ls -d srv-*.mount").stdout;
        assert_eq!(units.lines().count(), points.len(), "{units}");
        for unit in units.lines() {
            assert_eq!(order.contains(&format!("\nAfter={unit}\n")), !unit.contains("unrelated"), "{unit}\n{order}");
        }
    });
}

#[test]
fn a_pool_in_fstab_gets_time_for_its_last_flush_unless_its_line_sets_a_time_out() {
    with_tank(|machine| {
        machine.sh("ln -s tank /srv/link");
        let lines = "/mnt/disk*/tank /srv/link fuse.plyfs nofail\n/dev/sdz /srv/other ext4 nofail\n\
                     /mnt/disk*/own /srv/own fuse.plyfs nofail,x-systemd.mount-timeout=1min\n";
        machine.write("/etc/fstab", lines);
        let found =
            machine.sh(&format!("{GENERATE}; ls /run/theirs/srv-tank.mount >&2; cd /run/ours; grep -r Timeout"));
        assert_eq!(found.stdout, "srv-tank.mount.d/plyfs.conf:TimeoutSec=30min\n");
    });
}

#[test]
fn the_unit_verifies_and_is_ordered_after_its_disks() {
    with_tank(|machine| {
        machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
        machine.write("/etc/plyfs/broken.conf", "nonsense");
        machine.write("/etc/fstab", block("install", "UUID=..."));
        machine.sh("/usr/local/lib/systemd/system-generators/plyfs-generator /run/systemd/generator");
        let order = machine.sh("cat /run/systemd/generator/plyfs@tank.service.d/*");
        order.says(&["\nAfter=mnt-disk1.mount\n"]);
        let verified = machine.sh("systemd-analyze verify --man=no plyfs@tank.service");
        assert!(!verified.stderr.contains("plyfs"), "{verified}");
    });
}

const NFS_LINE: &str =
    "127.0.0.1:/export /mnt/nas1 nfs _netdev,nofail 0 0\n127.0.0.1:/home /mnt/home nfs defaults 0 0\n";

/// Exports the pool as the manual says, and has it start at boot.
fn export_over_nfs(machine: &Machine, disks: &str) {
    machine.write("/etc/plyfs/tank.conf", &format!("{}{disks}", block("install", "mount = ")));
    machine.write("/etc/exports", block("sharing", "fsid="));
    machine.write("/etc/fstab", NFS_LINE);
    machine.sh("mkdir -p /etc/systemd/system/nfs-server.service.d");
    machine.write("/etc/systemd/system/nfs-server.service.d/override.conf", block("sharing", "Requires="));
    machine.sh("systemctl enable plyfs@tank nfs-server remote-fs.target");
}

/// What systemd says as it works out a boot.
fn plan_boot(machine: &Machine) -> String {
    machine.sh("rm -rf /run/systemd/generator
         for name in /usr/local/lib/systemd/system-generators/plyfs-generator \
                    /lib/systemd/system-generators/{nfs-server,systemd-fstab}-generator; do
             mkdir -p /run/systemd/generator; $name /run/systemd/generator{,,}
         done");
    let ran =
        machine.try_as("nobody", "/lib/systemd/systemd --test --system --log-target=console --unit=multi-user.target");
    let ran = ran.ok();
    ran.stderr + &ran.stdout
}

#[track_caller]
fn assert_all_start(plan: &str) {
    let cycles: Vec<&str> = plan.lines().filter(|line| line.contains("ordering cycle")).collect();
    assert_eq!(cycles, [""; 0]);
    for unit in ["plyfs@tank.service", "nfs-server.service", "mnt-nas1.mount", "mnt-home.mount"] {
        assert!(plan.contains(&format!("Action: {unit} -> start")), "{unit} does not start");
    }
}

#[test]
fn an_exported_pool_boots_beside_nfs_mounts() {
    with_tank(|machine| {
        export_over_nfs(machine, "");
        assert_all_start(&plan_boot(machine));

        // This shows that a cycle would be seen.
        machine.sh("sed -i 's/^After=.*/& remote-fs.target/' /usr/local/lib/systemd/system/plyfs@.service");
        assert!(plan_boot(machine).contains("ordering cycle"));
    });
}

#[test]
fn an_exported_pool_boots_after_its_disks_on_nfs() {
    with_tank(|machine| {
        export_over_nfs(machine, "disk = /mnt/nas*/tank\n");
        let unit = "[Mount]\nWhat=127.0.0.1:/second\nWhere=/mnt/nas-2\nType=nfs\n";
        machine.write(r"/etc/systemd/system/mnt-nas\x2d2.mount", unit);
        machine.sh(block("sharing", "order-with-mounts"));
        assert_all_start(&plan_boot(machine));
        let order = machine.sh("cat /run/systemd/generator/plyfs@tank.service.d/*");
        order.says(&["\nAfter=mnt-nas1.mount\n", "\nAfter=mnt-nas\\x2d2.mount\n"]);
    });
}
