//! A pool on four NFS servers with two disks each, mounted `soft` as the manual advises.

use std::fs;
use std::path::PathBuf;

use crate::common::command::{Run, Running, program};
use crate::common::lan::{Lan, SERVERS};
use crate::common::outage::{self, DISKS_PER_SERVER};
use crate::common::pool::{Pool, clear_mount};
use crate::common::wait::{seconds, wait_until};

/// A call fails once the server has been silent for some 15 seconds. The default is 3 minutes.
const MOUNT_OPTIONS: &str = "vers=4.2,soft,timeo=50,retrans=2";

/// Runs one server until it is told to end. The kernel keeps an NFS server for each network namespace, and a mount
/// namespace gives it a table of exports of its own. The arguments are the directory of its disks, and its client.
const SERVE: &str = r#"
mount -t tmpfs state /var/lib/nfs
mkdir /var/lib/nfs/v4recovery
touch /var/lib/nfs/etab
mount -t nfsd nfsd /proc/fs/nfsd
mount -t tmpfs -o mode=755 root "$0"
for disk in "$0"/disk{1,2}; do
    mkdir "$disk"
    mount -t tmpfs -o size=96M,mode=755 disk "$disk"
done
fsid=0
for export in "$0" "$0"/disk*; do
    exportfs -i -o rw,sync,fsid=$((fsid++)),no_root_squash,no_subtree_check "$1:$export"
done
# A client takes two servers of one name for two addresses of one server.
hostname "$(basename "$0")"
rpc.nfsd -N 3 --grace-time 10 --lease-time 10 4
echo serving >&2
exec rpc.mountd --foreground -N 3
"#;

struct Servers {
    lan: Lan,
    mounts: Vec<PathBuf>,
    mountds: Vec<Running>,
    scratch: tempfile::TempDir,
}

impl Servers {
    fn start() -> Servers {
        assert!(std::env::var_os("PLYFS_GUEST").is_some(), "run this with `tests/kernels/run kernels`");
        program("/usr/sbin/modprobe", ["-a", "nfsd", "nfsv4", "bridge", "veth", "sch_tbf"]).ok();
        fs::create_dir_all("/var/lib/nfs").unwrap();
        let scratch = tempfile::tempdir().unwrap();
        let mut servers = Servers { lan: Lan::new(), mounts: Vec::new(), mountds: Vec::new(), scratch };
        (0..SERVERS).for_each(|server| servers.serve(server));
        (0..SERVERS).for_each(|server| (1..=DISKS_PER_SERVER).for_each(|disk| servers.mount(server, disk)));
        servers
    }

    fn serve(&mut self, server: usize) {
        let root = self.scratch.path().join(format!("nas{server}"));
        fs::create_dir(&root).unwrap();
        let mut command = self.lan.servers[server].shell(r#"exec unshare --mount --uts bash -euc "$0" "$@""#);
        let mut mountd = command.arg(SERVE).arg(root).arg(&self.lan.clients[0].address).start();
        wait_until("the NFS server starts", seconds(120), || {
            assert!(!mountd.has_ended(), "{}", mountd.stderr_so_far());
            mountd.stderr_so_far().contains("serving")
        });
        self.mountds.push(mountd);
    }

    fn mount(&mut self, server: usize, disk: usize) {
        let point = self.scratch.path().join(format!("nas{server}-{disk}"));
        fs::create_dir(&point).unwrap();
        self.mounts.push(point.clone());
        // Creating a file waits for the end of the server's grace time.
        let script = format!(
            r#"mount -t nfs -o {MOUNT_OPTIONS} {}:/disk{disk} "$0"; touch "$0/probe"; mkdir "$0/wide""#,
            self.lan.servers[server].address
        );
        self.lan.clients[0].shell(&script).arg(point).ok();
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        // An unmount would wait for a server that a failed test has left cut off.
        self.lan.servers.iter().chain(&self.lan.clients).for_each(|host| host.reconnect());
        self.mounts.iter().for_each(|point| clear_mount(point));
        for mountd in &self.mountds {
            program("nsenter", ["-a", "-t", &mountd.id().to_string(), "/usr/sbin/rpc.nfsd", "0"]).run();
        }
    }
}

#[test]
fn a_pool_loses_one_server_in_mid_write_and_later_another() {
    let servers = Servers::start();
    let mut pool = Pool::blank_over(servers.mounts.iter().map(|point| point.join("wide")));
    pool.allow(seconds(600));
    outage::lose_one_server_and_then_another(&servers.lan, &mut pool);
}
