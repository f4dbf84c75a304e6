//! Running a command on a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::Command;
use std::ptr::{null, null_mut};
use std::thread;

use crate::common::wait::{poll, seconds};

/// All that it shows, with standard output and error on one pseudo-terminal.
pub fn on_terminal(command: Command) -> String {
    typing_on_terminal(command, "", 0)
}

/// The same, with `typed` as its input, on a terminal of that many columns.
pub fn typing_on_terminal(mut command: Command, typed: &str, columns: u16) -> String {
    let size = libc::winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
    let (mut screen, mut tty) = (0, 0);
    // SAFETY: three pointers are to live values, the others may be null, and on success the two
    // descriptors are new and have no other owner.
    let (mut screen, tty) = unsafe {
        assert_eq!(libc::openpty(&mut screen, &mut tty, null_mut(), null(), &size), 0);
        (File::from_raw_fd(screen), OwnedFd::from_raw_fd(tty))
    };
    for name in ["CI", "CLICOLOR", "CLICOLOR_FORCE"] {
        command.env_remove(name);
    }
    command.env("TERM", "xterm");
    if !typed.is_empty() {
        screen.write_all(typed.as_bytes()).unwrap();
        command.stdin(tty.try_clone().unwrap());
    }
    command.stdout(tty.try_clone().unwrap()).stderr(tty);
    let mut child = command.spawn().unwrap();
    rustix::io::ioctl_fionbio(&screen, true).unwrap();
    let mut shown = Vec::new();
    let ended = poll(seconds(120), || {
        let status = child.try_wait().unwrap();
        // It ends in an error once there is nothing more for now.
        let _ = screen.read_to_end(&mut shown);
        status
    });
    if ended.is_none() {
        child.kill().unwrap();
    }
    child.wait().unwrap();
    thread::sleep(seconds(1) / 10);
    let _ = screen.read_to_end(&mut shown);
    assert!(ended.is_some(), "{command:?} did not end");
    String::from_utf8(shown).unwrap()
}
