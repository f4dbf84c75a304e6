//! Recognising `sync -f PATH` where the kernel keeps syncfs(2) from the daemon.
//!
//! The command opens PATH before it calls syncfs(2), and that request does arrive. A commit before the reply covers
//! every change that was made before the command started.

use fuser::Request;

/// Whether this request to open a file or directory comes from sync(1) of GNU coreutils.
pub fn is_caller(request: &Request, open_flags: i32) -> bool {
    // Few other programs open with these flags, so few opens pay for the look at `/proc`. The access mode tells
    // nothing, because the command opens for writing what it cannot open for reading.
    open_flags & (libc::O_NONBLOCK | libc::O_DIRECTORY | libc::O_NOFOLLOW) == libc::O_NONBLOCK
        && std::fs::read(format!("/proc/{}/comm", request.pid())).is_ok_and(|name| name == b"sync\n")
}
