//! A Samba share of a pool, and a pool with disks on sshfs, all on the test's own loopback.

use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::common::command::Run;
use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, with_tank};
use crate::manual::block;

#[test]
fn a_samba_client_writes_and_reads_with_two_disks_gone() {
    with_tank(|machine| {
        let global = "[global]\ninterfaces = lo\nbind interfaces only = yes\nload printers = no\n";
        let share = block("sharing", "[tank]");
        machine.write("/etc/samba/smb.conf", &format!("{global}{share}vfs objects = streams_xattr\n"));
        machine.sh("useradd --no-create-home --no-log-init sharer
             printf 'secret\\nsecret\\n' | smbpasswd -sa sharer
             plyfs mount /mnt/disk*/tank /srv/tank
             chown sharer /srv/tank");
        let _server = machine.shell("exec setsid smbd --foreground --no-process-group </dev/null").start();
        wait_until("Samba listens", seconds(60), || TcpStream::connect("127.0.0.1:445").is_ok());
        let client = |script: &str| machine.shell(script).env("USER", "sharer").env("PASSWD", "secret").ok();
        let smb = |commands: &str| client(&format!("cd /run/test; smbclient //localhost/tank -c '{commands}'"));

        smb("mkdir films; put file films/draft; rename films/draft films/café; put file gone; del gone; \
             put /etc/hostname films/café:note; setmode films/café +h");
        client(block("sharing", "smbclient")).says(&["films"]);
        let listing = machine.sh("cmp /run/test/file /srv/tank/films/café; cd /srv/tank; stat -c '%n %U' * */*");
        assert_eq!(listing.stdout, "films sharer\nfilms/café sharer\n");

        machine.sh("plyfs sync /srv/tank; rm -r /mnt/disk{2,7}/tank
             dd if=/srv/tank/films/café iflag=nocache count=0");
        smb("get films/café back; allinfo films/café").says(&["attributes: H", "stream: [:note:"]);
        machine.sh("cmp /run/test/file /run/test/back");
    });
}

/// OpenSSH's file server on a port, without the encryption around it.
struct FileServer {
    port: u16,
    /// `None` while the server is down.
    sessions: Arc<Mutex<Option<Vec<Child>>>>,
}

impl FileServer {
    fn start() -> FileServer {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = FileServer {
            port: listener.local_addr().unwrap().port(),
            sessions: Arc::new(Mutex::new(Some(Vec::new()))),
        };
        let sessions = Arc::downgrade(&server.sessions);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(sessions) = sessions.upgrade() else {
                    return;
                };
                if let Some(sessions) = sessions.lock().unwrap().as_mut() {
                    stream.set_nodelay(true).unwrap();
                    let socket = OwnedFd::from(stream);
                    let mut session = Command::new("/usr/lib/openssh/sftp-server");
                    session.stdin(socket.try_clone().unwrap()).stdout(socket);
                    sessions.push(session.spawn().unwrap());
                }
            }
        });
        server
    }

    fn go_down(&self) {
        for mut session in self.sessions.lock().unwrap().take().into_iter().flatten() {
            session.kill().unwrap();
            session.wait().unwrap();
        }
    }

    fn come_back(&self) {
        *self.sessions.lock().unwrap() = Some(Vec::new());
    }
}

impl Drop for FileServer {
    fn drop(&mut self) {
        self.go_down();
        // Wakes the listener, which then ends.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn wait_for_state(machine: &Machine, state: &str) {
    wait_until(state, seconds(90), || machine.try_sh("plyfs status /srv/wide --json").json()["state"] == state);
}

#[test]
fn a_pool_over_sshfs_outlives_a_server_and_takes_it_back() {
    with_tank(|machine| {
        let servers = [FileServer::start(), FileServer::start()];
        let mut set_up = block("sharing", "sshfs").to_owned();
        for (name, server) in ["nas1", "nas2"].iter().zip(&servers) {
            let local = format!("-o directport={} 127.0.0.1:/srv/{name}", server.port);
            set_up = set_up.replace(&format!("{name}:/srv/plyfs"), &local);
        }
        assert!(!set_up.contains(":/srv/plyfs"));
        machine.sh(&format!("mkdir /srv/{{nas1,nas2,wide}} /mnt/{{nas,local}}{{1,2}}\n{set_up}"));
        machine.sh("cp /run/test/file /srv/wide/before; plyfs sync /srv/wide");

        servers[0].go_down();
        let remount = "plyfs unmount /srv/wide; plyfs mount '/mnt/*/wide' /srv/wide";
        let verify = "cmp /run/test/file /srv/wide/before; cmp /run/test/file /srv/wide/during";
        machine.sh("cp /run/test/file /srv/wide/during; plyfs sync /srv/wide");
        wait_for_state(machine, "degraded");
        machine.sh(&format!("{remount}; {verify}"));

        servers[0].come_back();
        wait_for_state(machine, "healthy");
        servers[1].go_down();
        machine.sh(&format!("{remount}; {verify}; plyfs unmount /srv/wide"));
    });
}
