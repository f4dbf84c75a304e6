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
        let socket = match socket_name.strip_prefix('@') {
            Some(name) => UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()),
            None => UnixDatagram::bind(socket_name),
        };
        let unit = fs::read_to_string("/usr/local/lib/systemd/system/plyfs@.service").unwrap();
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart="));
        let mut command = machine.shell(&format!("exec {}", line.unwrap().replace("%i", "tank")));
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

#[test]
fn the_unit_verifies_and_is_ordered_after_its_disks() {
    with_tank(|machine| {
        machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
        machine.write("/etc/plyfs/broken.conf", "nonsense");
        machine.write("/etc/fstab", block("install", "UUID="));
        machine.sh("/usr/local/lib/systemd/system-generators/plyfs-generator /run/systemd/generator");
        let order = machine.sh("cat /run/systemd/generator/plyfs@tank.service.d/*");
        order.says(&["\nAfter=mnt-disk1.mount\n"]);
        let verified = machine.sh("systemd-analyze verify --man=no plyfs@tank.service");
        assert!(!verified.stderr.contains("plyfs"), "{verified}");
    });
}
