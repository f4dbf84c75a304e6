//! A pool on four servers with two disks each, mounted with sshfs over OpenSSH with the manual's options.

use std::path::{Path, PathBuf};

use crate::common::command::{Run, Running};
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
