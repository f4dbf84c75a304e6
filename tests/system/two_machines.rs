//! Two machines that reach one pool's disks, at least one of them over sshfs, which passes no lock on.

use rustix::process::Signal;

use crate::common::command::{Ran, Run};
use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, with_tank};

/// The disks are in /srv/server. /mnt/a and /mnt/b show them over two connections, as two machines would see them.
/// Their caches outlast each test.
const SET_UP: &str = r#"
mkdir -p /srv/server/{1,2,3} /mnt/{a,b} /srv/{a,b,local}
ln -s /srv/server /mnt/local
printf '#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n' >/run/test/ssh
chmod +x /run/test/ssh
for side in a b; do sshfs -o ssh_command=/run/test/ssh,dcache_timeout=600,attr_timeout=600 nas:/srv/server /mnt/$side; done
plyfs create /srv/server/?
"#;

/// Runs a script under the host name `side`, with no way to find the other side's daemon by its socket.
fn on(machine: &Machine, side: &str, script: &str) -> Ran {
    let elsewhere = r#"exec unshare --net --uts bash -euc "echo $SIDE >/proc/sys/kernel/hostname; $0""#;
    machine.shell(elsewhere).arg(script).env("SIDE", side).run()
}

fn mount(machine: &Machine, side: &str) -> Ran {
    on(machine, side, "plyfs mount /mnt/$SIDE/? /srv/$SIDE")
}

fn write(machine: &Machine, path: &str) -> Ran {
    machine.try_sh(&format!("dd if=/run/test/file of=/srv/{path} bs=1M conv=fsync status=none"))
}

fn with_server(test: impl FnOnce(&Machine) + Send) {
    with_tank(|machine| {
        machine.sh(SET_UP);
        test(machine);
    });
}

#[test]
fn the_second_machine_is_refused_and_told_who_has_the_pool() {
    with_server(|machine| {
        for (holder, others) in [("a", ["b", "local"]), ("local", ["a", "b"])] {
            mount(machine, holder).ok();
            let name = format!("in use by the machine {holder} (process ");
            others.iter().for_each(|side| drop(mount(machine, side).fails_with(&[&name])));
            on(machine, "b", "plyfs destroy --yes /mnt/b/?").fails_with(&[&name]);
            if holder == "a" {
                on(machine, "b", "plyfs check /mnt/b/?").fails_with(&[&name]);
            }
            write(machine, &format!("{holder}/by-{holder}")).ok();
            machine.sh(&format!("plyfs status /srv/{holder}; plyfs unmount /srv/{holder}"));
        }
        assert_eq!(mount(machine, "b").ok().stderr, "");
        machine.sh("cmp /run/test/file /srv/b/by-a; cmp /run/test/file /srv/b/by-local; plyfs unmount /srv/b");
    });
}

#[test]
fn a_machine_that_was_out_of_touch_loses_the_pool_and_harms_nothing_when_it_wakes() {
    with_server(|machine| {
        mount(machine, "a").ok();
        write(machine, "a/first").ok();
        let [sleeper] = machine.daemons()[..] else { panic!("not exactly one daemon") };
        machine.signal_daemon(Signal::STOP);
        let taken = mount(machine, "b").ok();
        assert!(taken.stderr.contains("the machine a (process "), "{taken}");
        write(machine, "b/second").ok();

        rustix::process::kill_process(sleeper, Signal::CONT).unwrap();
        assert!(!write(machine, "a/late").status.success());
        wait_until("it knows what has happened", seconds(60), || {
            machine.try_sh("plyfs status /srv/a").stdout.contains("out of touch; unmount it here")
        });
        let told = machine.try_sh("plyfs status /srv/a").stdout;
        assert_eq!((told.matches("Next:").count(), told.contains("/first")), (1, false), "{told}");
        write(machine, "b/third").ok();
        machine.sh("plyfs status /srv/b");
        machine.daemons().into_iter().for_each(|id| rustix::process::kill_process(id, Signal::KILL).unwrap());
        machine.wait_until_no_daemon();

        // A crash on this very mount needs no wait.
        assert!(!mount(machine, "b").ok().stderr.contains("silent"));
        machine.sh("for name in first second third; do cmp /run/test/file /srv/b/$name; done; plyfs unmount /srv/b");
        machine.sh("plyfs check /srv/server/?");
    });
}

#[test]
fn a_read_only_mount_does_not_turn_writable_after_another_machine_has_written() {
    with_server(|machine| {
        mount(machine, "a").ok();
        machine.sh("mount -o remount,ro /srv/a");
        mount(machine, "b").ok();
        write(machine, "b/file").ok();
        machine.try_sh("mount -o remount,rw /srv/a").fails_with(&["in use by the machine b"]);
        machine.sh("plyfs unmount /srv/b");
        machine.try_sh("mount -o remount,rw /srv/a").fails_with(&["another machine has written"]);
        machine.sh("plyfs unmount /srv/a");
        mount(machine, "a").ok();
        machine.sh("cmp /run/test/file /srv/a/file; plyfs unmount /srv/a");
    });
}

#[test]
fn a_machine_that_has_had_the_pool_before_sees_all_that_another_has_written_since() {
    with_server(|machine| {
        let look_from_a = |names: &str| {
            mount(machine, "a").ok();
            machine.sh(&format!("for name in {names}; do cmp /run/test/file /srv/a/$name; done"));
            machine.sh("plyfs status /srv/a; plyfs scrub --wait /srv/a; plyfs status /srv/a; plyfs unmount /srv/a");
        };
        mount(machine, "a").ok();
        write(machine, "a/first").ok();
        machine.sh("plyfs unmount /srv/a");
        look_from_a("first");

        mount(machine, "b").ok();
        write(machine, "b/second").ok();
        machine.sh("mkdir /srv/b/many; touch /srv/b/many/{1..2000}; plyfs unmount /srv/b");
        look_from_a("first second");

        mount(machine, "b").ok();
        write(machine, "b/third").ok();
        machine.sh("echo journaled | dd of=/srv/b/small conv=fsync status=none");
        machine.signal_daemon(Signal::KILL);
        machine.wait_until_no_daemon();
        look_from_a("first second third");
        mount(machine, "local").ok();
        machine.sh("grep journaled /srv/local/small; plyfs unmount /srv/local");
    });
}
