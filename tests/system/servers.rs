//! A pool on four servers with two disks each, mounted with sshfs over OpenSSH with the manual's options.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::MIB;
use crate::common::command::{Run, Running};
use crate::common::data::{check_file, write_file};
use crate::common::lan::{Lan, SERVERS};
use crate::common::outage::{self, DISKS_PER_SERVER};
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, SOURCE, on_new_machine};
use crate::manual::block;

/// Makes the keys, and the settings of both ends. The machine's /etc and /run are its own.
const SET_UP_SSH: &str = r#"
getent passwd sshd >/dev/null || useradd --system --no-create-home --no-log-init sshd
# sshd lets nobody in to an account whose password is locked with `!`.
usermod --password '*' root
mkdir -p /run/sshd /run/ssh
cd /run/ssh
for key in host client; do ssh-keygen -q -t ed25519 -N '' -f $key; done
echo "* $(<host.pub)" >known_hosts
cat >ssh_config <<END
BatchMode yes
IdentityAgent none
IdentityFile /run/ssh/client
UserKnownHostsFile /run/ssh/known_hosts
END
cat >sshd_config <<END
AuthorizedKeysFile /run/ssh/client.pub
AuthenticationMethods publickey
HostKey /run/ssh/host
PidFile none
Subsystem sftp internal-sftp
END
"#;

/// The machine ends the servers' sessions, and sshfs, with its other processes.
struct Servers {
    lan: Lan,
    _listeners: Vec<Running>,
}

impl Servers {
    fn start(machine: &Machine) -> Servers {
        machine.sh(SET_UP_SSH);
        let lan = Lan::new();
        let start = |server: usize| {
            machine.sh(&format!(
                "for disk in /srv/nas{server}/disk{{1..{DISKS_PER_SERVER}}}; do
                     mkdir -p $disk; mount -t tmpfs -o size=256M,mode=755 disk $disk
                 done"
            ));
            let listener = lan.servers[server].shell(r#"exec "$0" -D -e -f /run/ssh/sshd_config"#).arg(sshd()).start();
            wait_until("sshd listens", seconds(30), || listener.stderr_so_far().contains("listening on 0.0.0.0"));
            listener
        };
        let _listeners = (0..SERVERS).map(start).collect();
        Servers { lan, _listeners }
    }

    /// Has a client mount every disk, and returns a pool over them that is not yet mounted.
    fn pool_of(&self, client: usize) -> Pool {
        let sshfs = block("sharing", "sshfs").lines().find_map(|line| line.split_once(" nas1:")).unwrap().0;
        let mount = |at: usize| {
            let (server, disk) = (at / DISKS_PER_SERVER, at % DISKS_PER_SERVER + 1);
            let source = format!("root@{}:/srv/nas{server}/disk{disk}", self.lan.servers[server].address);
            let point = format!("/mnt/client{client}/nas{server}-{disk}");
            let script =
                format!("mkdir -p {point}; {sshfs} -F /run/ssh/ssh_config {source} {point}; mkdir -p {point}/wide");
            self.lan.clients[client].shell(&script).ok();
            Path::new(&point).join("wide")
        };
        Pool::blank_over((0..SERVERS * DISKS_PER_SERVER).map(mount))
    }

    /// `plyfs mount` under the client's own host name. From its network, it cannot find the other client's daemon.
    fn mount_command(&self, client: usize, pool: &Pool) -> Command {
        let mount = pool.mount_command(&["--foreground"]);
        let script = r#"exec unshare --uts bash -euc 'hostname "$0"; exec "$@"' "$0" "$@""#;
        let mut command = self.lan.clients[client].shell(script);
        command.arg(format!("client{client}-host")).arg(mount.get_program()).args(mount.get_args());
        command
    }
}

/// `.ci/run` unpacks OpenSSH's server, since installing it would open a port on the real machine.
fn sshd() -> PathBuf {
    let places = [Path::new(SOURCE).join("target/openssh/usr/sbin/sshd"), "/usr/sbin/sshd".into()];
    places.into_iter().find(|place| place.exists()).expect("there is no sshd; .ci/run unpacks one")
}

#[test]
fn a_pool_loses_one_server_in_mid_write_and_later_another() {
    on_new_machine(|machine| {
        let servers = Servers::start(machine);
        outage::lose_one_server_and_then_another(&servers.lan, &mut servers.pool_of(0));
    });
}

#[test]
fn a_pool_recovers_by_itself_from_the_loss_of_the_whole_network() {
    on_new_machine(|machine| {
        let servers = Servers::start(machine);
        outage::lose_the_whole_network(&servers.lan, &mut servers.pool_of(0));
    });
}

/// To the second client, the first looks as if it had crashed. But its daemon lives, and finds the disks again.
#[test]
fn a_client_that_was_cut_off_writes_nothing_once_another_has_taken_the_pool() {
    on_new_machine(|machine| {
        let servers = Servers::start(machine);
        let (mut first, mut second) = (servers.pool_of(0), servers.pool_of(1));
        first.create(&[]);
        first.mount_by(servers.mount_command(0, &first));
        write_file(&first.path("first"), 1, MIB).sync_all().unwrap();
        let late = File::create(first.path("late")).unwrap();
        late.sync_all().unwrap();
        servers.mount_command(1, &second).run().fails_with(&["client0-host"]);

        servers.lan.clients[0].cut_off();
        second.mount_by(servers.mount_command(1, &second));
        check_file(&second.path("first"), 1, MIB);
        write_file(&second.path("second"), 2, 4 * MIB).sync_all().unwrap();

        servers.lan.clients[0].reconnect();
        for disk in &first.disks {
            wait_until("the first client reaches its disks", seconds(90), || {
                File::create(disk.with_file_name("probe")).is_ok()
            });
        }
        // The first daemon looks for its disks every second, so this gives it several chances to go wrong.
        for _ in 0..5 {
            let outcome = late.write_all_at(b"too late", 0).and_then(|()| late.sync_all());
            assert!(outcome.is_err(), "both clients have had an fsync acknowledged");
            std::thread::sleep(seconds(1));
        }
        assert_eq!(first.status()["writable"], false);
        drop(late);
        first.crash();

        second.remount();
        check_file(&second.path("first"), 1, MIB);
        check_file(&second.path("second"), 2, 4 * MIB);
        assert_eq!(fs::read(second.path("late")).unwrap(), b"");
        outage::expect_all_servers(&servers.lan, &second);
        outage::expect_a_clean_scrub(&second);
        second.unmount();
    });
}
