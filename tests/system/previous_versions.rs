//! Windows' Previous Versions, through Samba on the test's own loopback.

use std::net::TcpStream;

use crate::common::command::Run;
use crate::common::wait::{seconds, wait_until};
use crate::machine::with_tank;
use crate::manual::block;

#[test]
fn a_samba_client_lists_and_reads_older_versions() {
    with_tank(|machine| {
        let global = "[global]\ninterfaces = lo\nbind interfaces only = yes\nload printers = no\n";
        machine.write("/etc/samba/smb.conf", &format!("{global}{}", block("snapshots", "[tank]")));
        let taken = machine.sh("useradd --no-create-home --no-log-init sharer
             printf 'secret\nsecret\n' | smbpasswd -sa sharer >&2
             plyfs mount /mnt/disk*/tank /srv/tank
             mkdir /srv/tank/letters; echo old > /srv/tank/letters/draft; echo gone > /srv/tank/letters/other
             plyfs snapshot create /srv/tank
             echo new > /srv/tank/letters/draft; rm /srv/tank/letters/other");
        let token = format!("@GMT-{}", taken.stdout.trim().trim_end_matches('Z').replace('-', ".").replace('T', "-"));
        let _server = machine.shell("exec setsid smbd --foreground --no-process-group </dev/null").start();
        wait_until("Samba listens", seconds(60), || TcpStream::connect("127.0.0.1:445").is_ok());
        let commands =
            format!("allinfo letters/draft; get {token}/letters/draft draft; get {token}/letters/other other");
        let mut client = machine.shell(&format!("cd /run/test; smbclient //localhost/tank -c '{commands}'"));
        client.env("USER", "sharer").env("PASSWD", "secret").ok().says(&[&token]);
        assert_eq!(machine.sh("cat /run/test/{draft,other}").stdout, "old\ngone\n");
    });
}
