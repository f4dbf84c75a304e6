//! Ending the kernel's connection when the daemon dies.
//!
//! The kernel does that itself once all threads have gone. But one that is evicting pages waits
//! for their write-back, which no signal ends and nobody is left to answer. The dead daemon would
//! keep the disks, and every caller would hang. Only another process can break that circle.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Signal, set_parent_process_death_signal};

use super::connection;
use crate::mount_table::MountEntry;

/// It waits for a signal, since the stuck thread keeps all pipes open too.
const SCRIPT: &str = "trap 'echo 1; exit' USR1; read -r nothing";

/// Call it on the main thread: it acts when the calling thread ends.
pub fn start(mount: &MountEntry) -> io::Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", SCRIPT, "plyfs-guard"]).env_clear().process_group(0);
    // The file stays tied to this connection, so it cannot hit a later mount with the same number.
    shell.stdin(Stdio::piped()).stdout(connection::open_abort(mount)?).stderr(Stdio::null());
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { shell.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::USR1))?)) };
    // Its input must stay open for as long as this process lives.
    shell.spawn().map(std::mem::forget)
}
