//! Who can read and run what a snapshot has, in `.snapshots` and through `snapshot mount`.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::common::command::{Ran, Run, program};
use crate::common::pool::Pool;
use crate::common::snapshots::SideMount;
use crate::common::sys::errno;
use crate::common::tree::Tree;
use crate::common::user::{COLLEAGUE, OWNER, STAFF, STRANGER};

/// A pool that honours setuid bits and device nodes, with a snapshot `one` of what `script` makes.
struct Scene {
    mount: SideMount,
    pool: Pool,
}

impl Scene {
    #[track_caller]
    fn new(script: &str) -> Scene {
        let pool = super::small_pool(&["-o", "suid,dev"]);
        pool.sh(&format!("umask 022; {script}"));
        pool.snapshot("create", &["one"]).ok();
        Scene { mount: SideMount::of_snapshot(&pool, "one", "backup"), pool }
    }

    /// Both ways to a path in the snapshot.
    fn ways_to(&self, path: &str) -> [PathBuf; 2] {
        [self.pool.path(".snapshots/one").join(path), self.mount.point.join(path)]
    }
}

/// The users for whom the call works. The others must get `EACCES`.
#[track_caller]
fn admitted<T>(call: impl Fn() -> io::Result<T>) -> String {
    let users = [(OWNER, "owner"), (COLLEAGUE, "colleague"), (STRANGER, "stranger")].into_iter();
    let admitted = users.filter(|(user, _)| match user.does(&call) {
        Ok(_) => true,
        refused => {
            assert_eq!(errno(refused), Errno::ACCESS);
            false
        }
    });
    admitted.map(|(_, name)| name).collect::<Vec<_>>().join(" ")
}

const EVERYONE: &str = "owner colleague stranger";

#[test]
fn reading_needs_the_access_of_then_and_of_today() {
    let deny = format!("setfacl -m u:{}:-", COLLEAGUE.uid);
    // Each case has a folder of its own, with `a/b/file` and the owner's private folder `safe` in it.
    let cases = [
        ("chmod 640 a/b/file", "owner colleague"),
        ("chmod 750 a", "owner colleague"),
        ("chmod 711 a a/b", EVERYONE),
        (&format!("chmod 600 a/b/file; chown {} a/b/file", STRANGER.uid), "stranger"),
        (&format!("chmod 750 a/b; chgrp {} a/b", STRANGER.gid), "owner stranger"),
        (&format!("{deny} a/b/file"), "owner stranger"),
        (&format!("{deny} a"), "owner stranger"),
        (&format!("chmod 600 a/b/file; setfacl -m u:{}:r a/b/file", STRANGER.uid), "owner stranger"),
        ("mv a/b/file safe", "owner"),
        ("mv a/b safe", "owner"),
        ("mv a/b/file moved", EVERYONE),
        ("mv a/b/file moved; chmod 640 moved", "owner colleague"),
        ("mv a moved; chmod 700 moved", "owner"),
        ("cp -a a/b/file new; chmod 600 new; mv new a/b/file", "owner"),
        ("cp -a a/b/file new; mv new a/b/file", EVERYONE),
        ("rm -r a/b; mv safe a/b", "owner"),
        ("rm -r a", EVERYONE),
        ("rm -r a/b; chmod 750 a", "owner colleague"),
        ("rm a/b/file; mv a/b safe", "owner"),
    ];
    let scene = Scene::new(&format!(
        "for n in $(seq 0 {}); do mkdir -p $n/a/b; mkdir -m 700 $n/safe; echo text > $n/a/b/file; done
         chown -R {}:{STAFF} *",
        cases.len() - 1,
        OWNER.uid
    ));
    let mut wrong = Vec::new();
    for (number, (change, expected)) in cases.into_iter().enumerate() {
        let ways = scene.ways_to(&format!("{number}/a/b/file"));
        // This also leaves the names and the bytes in the kernel's caches.
        assert_eq!(ways.each_ref().map(|way| admitted(|| fs::read(way))), [EVERYONE; 2]);
        scene.pool.sh(&format!("cd {number}; {change}"));
        for way in ways {
            assert_eq!(fs::read(&way).unwrap(), b"text\n");
            let found = admitted(|| fs::read(&way));
            wrong.extend((found != expected).then(|| format!("after `{change}`, {way:?} admits {found:?}")));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_closed_folder_hides_its_names_and_attributes_until_it_is_opened_again() {
    let scene = Scene::new(&format!(
        "mkdir staff; touch staff/file staff/was-private; chmod 600 staff/was-private
         setfattr -n user.note -v text staff/file; chown -R {}:{STAFF} staff",
        OWNER.uid
    ));
    for (mode, expected) in [("755", EVERYONE), ("750", "owner colleague"), ("700", "owner"), ("755", EVERYONE)] {
        scene.pool.sh(&format!("chmod {mode} staff; chmod 644 staff/was-private"));
        for folder in scene.ways_to("staff") {
            assert_eq!(admitted(|| fs::read_dir(&folder)), expected, "{mode} {folder:?}");
            let note = || Ok(rustix::fs::getxattr(folder.join("file"), "user.note", &mut [0u8; 8][..])?);
            assert_eq!(admitted(note), expected, "{mode} {folder:?}");
            assert_eq!(admitted(|| File::open(folder.join("was-private"))), "owner");
        }
    }
}

fn run_as_stranger(path: &Path, args: &[&str]) -> Ran {
    program("env", [path]).args(args).env("LC_ALL", "C").uid(STRANGER.uid).gid(STRANGER.gid).run()
}

#[test]
fn no_program_in_a_snapshot_runs_with_privileges() {
    let scene = Scene::new(
        "for name in plain setuid setgid capable; do cp $(type -P cat) $name; done
         chmod u+s setuid; chmod g+s setgid; setcap cap_dac_read_search+ep capable; echo text > secret; chmod 640 secret",
    );
    let (privileged, secret) = (["setuid", "setgid", "capable"], scene.pool.path("secret"));
    let read_secret = |path: &Path| run_as_stranger(path, &[secret.to_str().unwrap()]);
    for name in privileged {
        read_secret(&scene.pool.path(name)).ok().says(&["text"]);
    }
    for change in [":", "chmod u-s setuid; setcap -r capable; rm setgid plain"] {
        scene.pool.sh(change);
        for way in privileged.into_iter().flat_map(|name| scene.ways_to(name)) {
            assert!(read_secret(&way).exits(126).stderr.contains("Permission denied"));
            assert_eq!(admitted(|| fs::read(&way)), EVERYONE, "it can still be copied out");
        }
        for way in scene.ways_to("plain") {
            run_as_stranger(&way, &["/dev/null"]).ok();
        }
    }
}

#[test]
fn only_root_reaches_a_device_node_that_was_deleted_or_closed() {
    // These are the numbers of /dev/zero.
    let scene = Scene::new("for name in kept deleted closed; do mknod -m 666 $name c 1 5; done");
    scene.pool.sh("rm deleted; chmod 600 closed");
    for (name, expected) in [("kept", EVERYONE), ("deleted", ""), ("closed", "")] {
        let [in_folder, mounted] = scene.ways_to(name);
        let _cached_by_root = File::open(&in_folder).unwrap();
        assert_eq!(admitted(|| File::open(&in_folder)), expected, "{name}");
        assert_eq!(admitted(|| File::open(&mounted)), "", "{name}");
    }
}

#[test]
fn a_backup_sees_the_true_modes_owners_and_attributes() {
    let scene = Scene::new(&format!(
        "mkdir -m 2775 team; cp $(type -P true) team/tool; echo text > team/plan; chown -R {}:{STAFF} team
         chmod 6755 team/tool; setcap cap_net_raw+ep team/tool; setfacl -m u:{}:rw team/plan; mknod team/zero c 1 5",
        OWNER.uid, COLLEAGUE.uid
    ));
    let tree = Tree::read(&scene.pool.mnt);
    scene.pool.sh("chown -R 0:0 team; chmod -R go= team; rm team/tool");
    for root in scene.ways_to("") {
        tree.check(&root);
        let mut backup = program(
            "setpriv",
            ["--reuid", &STRANGER.uid.to_string(), "--regid", &STRANGER.gid.to_string(), "--clear-groups"],
        );
        backup.args(["--inh-caps", "+dac_read_search", "--ambient-caps", "+dac_read_search"]);
        backup.args(["sh", "-ec", "stat -c %a team team/tool; cat team/plan"]).current_dir(&root);
        assert_eq!(backup.ok().stdout, "2775\n6755\ntext\n");
    }
}

#[test]
fn a_restore_passes_the_flags_of_chattr() {
    let scene = Scene::new("mkdir books; echo old | tee books/{sealed,ledger}");
    scene.pool.sh("cd books; echo new | tee sealed ledger added; chattr +i sealed added .; chattr +a ledger");
    scene.pool.snapshot("restore", &["one", "/books"]).ok();
    Tree::read(&scene.mount.point).check(&scene.pool.mnt);
}
