//! A throwaway copy of this machine, in mount and network namespaces of its own.
//!
//! Changes to /etc, /usr and /var vanish with it; /dev, /mnt, /run and /srv start afresh; and its
//! only network is its own loopback. So tests can use the very paths that the manual shows.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{panic, thread};

use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::common::command::{PLYFS, Ran, Run, program};
use crate::common::require_root;
use crate::common::wait::{Watchdog, poll, seconds, wait_until};

pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

const SET_UP: &str = r#"
mount --make-rprivate /
# Whatever else is mounted by FUSE should not be kept alive by this copy.
for point in $(findmnt -rn -o TARGET,FSTYPE | awk '$2 ~ /^fuse(blk)?\./ { print $1 }'); do
    umount -cil "$(printf %b "$point")" 2>/dev/null || true
done
mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p /run/lock /run/test/dev/pts /run/test/dev/shm
cp "$PLYFS" /run/test/plyfs
cp -r "$SOURCE"/{packaging,systemd,docs,cockpit,Cargo.toml,{README,CHANGELOG}.md,LICENSE-*} /run/test/
for top in etc usr var; do
    mkdir /run/test/$top /run/test/$top.work
    mount -t overlay -o lowerdir=/$top,upperdir=/run/test/$top,workdir=/run/test/$top.work overlay /$top
done
cp -a /dev/{null,zero,full,random,urandom,fuse} /run/test/dev/
# As udev sets it on every distribution.
chmod 666 /run/test/dev/fuse
ln -s /proc/self/fd /run/test/dev/fd
mount --bind /run/test/dev /dev
mount -t tmpfs -o mode=755 tmpfs /mnt
mount -t tmpfs -o mode=755 tmpfs /srv
ip link set lo up
: >/etc/fstab
rm -rf /etc/plyfs /usr/sbin/policy-rc.d /sbin/{mount.plyfs,mount.fuse.plyfs,umount.fuse.plyfs,{,u}mount.fuseblk.plyfs} /usr/{,local/}bin/plyfs
"#;

pub struct Machine {
    namespace: PathBuf,
    /// Ends every process if the test outlives its limit, which frees whatever is stuck in a mount.
    _watchdog: Watchdog,
}

/// Runs `test` on a new machine, which has /run/test/plyfs but nothing installed.
pub fn on_new_machine(test: impl FnOnce(&Machine) + Send) {
    require_root();
    // Namespaces belong to a thread, and pass to the processes that it starts.
    let run = || test(&Machine::enter());
    let result = thread::scope(|scope| scope.spawn(run).join());
    result.unwrap_or_else(|failure| panic::resume_unwind(failure));
}

/// The same, with plyfs installed and the manual's pool of eight disks created but not mounted.
pub fn with_tank(test: impl FnOnce(&Machine) + Send) {
    on_new_machine(|machine| {
        machine.sh("/run/test/packaging/install.sh /run/test/plyfs");
        machine.add_loop_devices();
        machine.make_tank();
        test(machine);
    });
}

impl Machine {
    fn enter() -> Machine {
        let flags = UnshareFlags::FS | UnshareFlags::NEWNS | UnshareFlags::NEWNET;
        // SAFETY: the table of descriptors stays shared, which is all that rustix asks.
        unsafe { unshare_unsafe(flags) }.unwrap();
        let machine = Machine::watch("/proc/thread-self/ns/mnt");
        let mut set_up = machine.shell(SET_UP);
        set_up.env("PLYFS", PLYFS).env("SOURCE", SOURCE).ok();
        machine
    }

    /// Takes charge of a namespace that the test has made, so that its processes end too.
    pub fn of_process(id: u32) -> Machine {
        Machine::watch(&format!("/proc/{id}/ns/mnt"))
    }

    fn watch(link: &str) -> Machine {
        let namespace = fs::read_link(link).unwrap();
        let watched = namespace.clone();
        let _watchdog = Watchdog::new(seconds(180), move || kill_all(&watched));
        Machine { namespace, _watchdog }
    }

    /// A script that stops at its first failure.
    pub fn shell(&self, script: &str) -> Command {
        let mut shell = program("bash", ["-euc", script]);
        shell.env_clear().env("PATH", PATH).current_dir("/");
        shell.env("USER", "root").env("HOME", "/run/test");
        shell
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        self.try_sh(script).ok()
    }

    #[track_caller]
    pub fn try_sh(&self, script: &str) -> Ran {
        self.shell(script).run()
    }

    /// As a user without privileges.
    #[track_caller]
    pub fn try_as(&self, user: &str, script: &str) -> Ran {
        let switch = r#"exec setpriv --reuid "$USER" --regid "$(id -g "$USER")" --clear-groups bash -euc "$0""#;
        self.shell(switch).arg(script).env("USER", user).run()
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::write(path, text).unwrap();
        if text.starts_with("#!") {
            fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
        }
    }

    pub fn make_tank(&self) {
        self.sh("for d in /mnt/disk{1..8}; do mkdir $d; mount -t tmpfs -o size=1G,mode=755 disk $d; done");
        self.sh(crate::manual::block("install", "plyfs create"));
        self.sh("head -c 8000000 /dev/urandom >/run/test/file");
    }

    /// Gives its /dev the real loop devices, and nodes for some that do not exist yet.
    pub fn add_loop_devices(&self) {
        let devices = (0..128).map(|number| (format!("/dev/loop{number}"), FileType::BlockDevice, makedev(7, number)));
        let control = ("/dev/loop-control".into(), FileType::CharacterDevice, makedev(10, 237));
        for (path, kind, number) in devices.chain([control]).filter(|(path, ..)| !Path::new(path).exists()) {
            mknodat(CWD, path, kind, Mode::RUSR | Mode::WUSR, number).unwrap();
        }
    }

    /// Makes it look booted, with a script that starts and stops pools in systemd's place.
    pub fn stand_in_for_systemd(&self) {
        self.sh("mkdir -p /run/systemd/system");
        self.write("/usr/local/bin/systemctl", include_str!("systemctl.sh"));
    }

    /// Sends a signal to the one daemon.
    #[track_caller]
    pub fn signal_daemon(&self, signal: Signal) {
        let [daemon] = self.daemons()[..] else { panic!("not exactly one daemon") };
        kill_process(daemon, signal).unwrap();
    }

    #[track_caller]
    pub fn wait_until_no_daemon(&self) {
        wait_until("the daemon ends", seconds(60), || self.daemons().is_empty());
    }

    /// The live `plyfs mount` processes.
    pub fn daemons(&self) -> Vec<Pid> {
        let mut processes = processes_in(&self.namespace);
        processes.retain(|pid| {
            let line = fs::read(format!("/proc/{}/cmdline", pid.as_raw_nonzero()));
            line.is_ok_and(|line| line.split(|&byte| byte == 0).nth(1) == Some(b"mount"))
        });
        processes
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        kill_all(&self.namespace);
    }
}

/// Only this test has started processes in its namespace.
pub fn processes_in(namespace: &Path) -> Vec<Pid> {
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let ours = entries.filter(|entry| fs::read_link(entry.path().join("ns/mnt")).is_ok_and(|it| it == namespace));
    ours.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)).collect()
}

fn kill_all(namespace: &Path) {
    poll(seconds(10), || {
        let processes = processes_in(namespace);
        for &pid in &processes {
            let _ = kill_process(pid, Signal::KILL);
        }
        processes.is_empty().then_some(())
    });
}
