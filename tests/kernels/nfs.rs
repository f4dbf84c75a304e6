//! A pool whose disks are on NFS, seen through two mounts as two machines would see it.

use std::fs;
use std::path::PathBuf;

use crate::common::MIB;
use crate::common::command::{Run, Running, plyfs, program};
use crate::common::data::{check_file, write_file};
use crate::common::pool::{Pool, clear_mount};

/// The guest's own server, which exports one directory on loopback.
struct Server {
    clients: Vec<PathBuf>,
    _mountd: Running,
    _scratch: tempfile::TempDir,
}

impl Server {
    /// The two versions make the server see two clients. As one, they could share a delegation, under
    /// which each would keep its locks to itself.
    fn with_two_clients() -> Server {
        assert!(std::env::var_os("PLYFS_GUEST").is_some(), "run this with `tests/kernels/run kernels`");
        let scratch = tempfile::tempdir().unwrap();
        let sh =
            |script: &str| program("sh", ["-ec", script]).env("PATH", "/usr/sbin:/usr/bin").current_dir(&scratch).ok();
        sh("mkdir -p export/1 export/2 export/3 a b /var/lib/nfs/v4recovery; touch /var/lib/nfs/etab
            modprobe nfsd; mount -t nfsd nfsd /proc/fs/nfsd
            exportfs -i -o rw,sync,fsid=0,no_root_squash,no_subtree_check 127.0.0.1:$PWD/export");
        let _mountd = program("/usr/sbin/rpc.mountd", ["--foreground", "-N", "3"]).start();
        sh("rpc.nfsd -N 3 -H 127.0.0.1 --grace-time 10 --lease-time 10 4
            mount -t nfs -o vers=4.1 127.0.0.1:/ a; mount -t nfs -o vers=4.2 127.0.0.1:/ b");
        let clients = ["a", "b"].map(|name| scratch.path().join(name)).into();
        Server { clients, _mountd, _scratch: scratch }
    }

    fn pool(&self, client: usize) -> Pool {
        Pool::blank_over(["1", "2", "3"].map(|disk| self.clients[client].join(disk)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.clients.iter().for_each(|client| clear_mount(client));
        program("sh", ["-c", "/usr/sbin/rpc.nfsd 0; /usr/sbin/exportfs -au"]).run();
    }
}

#[test]
fn two_machines_never_have_one_pool_at_once() {
    let server = Server::with_two_clients();
    let (mut first, mut second) = (server.pool(0), server.pool(1));
    // The server grants no lock until its grace time is over.
    fs::File::create(server.clients[0].join("probe")).unwrap().lock().unwrap();
    first.create(&[]);
    first.mount();
    write_file(&first.path("file"), 1, MIB).sync_all().unwrap();

    let mut check = plyfs("check");
    check.args(&second.disks);
    for command in [second.mount_command(&[]), second.mount_command(&["--read-only"]), check] {
        // In a network namespace of its own, it cannot find the first daemon by its socket.
        program("unshare", ["-n"]).arg(command.get_program()).args(command.get_args()).run().fails_with(&["in use"]);
        assert!(!second.is_mounted());
    }

    first.crash();
    second.mount();
    check_file(&second.path("file"), 1, MIB);
    write_file(&second.path("file"), 2, MIB);
    second.unmount();
    first.mount();
    check_file(&first.path("file"), 2, MIB);
    first.unmount();
}
