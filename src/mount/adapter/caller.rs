//! The few rules about who is calling that the kernel leaves to a FUSE daemon.

use fuser::Request;

use crate::fs::{self, Changes, Fs, Ino};

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// A request names only its caller's main group.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    is_root(request) || request.gid() == Some(gid) || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
        groups.split_whitespace().any(|group| group.parse() == Ok(gid))
    }
}

/// Adds to a change of attributes the clearing of setuid and setgid that goes with it.
pub fn with_lost_privileges(fs: &Fs, request: &Request, ino: Ino, mut changes: Changes) -> fs::Result<Changes> {
    // The kernel sends no change at all for `chown(-1, -1)`, and before a write that clears them.
    if !changes.drop_setuid && changes != Changes::default() {
        return Ok(changes);
    }
    let inode = fs.inode(ino)?;
    // Anyone may send that, so others than the owner clear setuid only by the write itself.
    changes.drop_setuid |= is_root(request) || request.uid() == Some(inode.uid);
    changes.drop_setgid = inode.has_idle_setgid() && !is_in_group(request, inode.gid);
    Ok(changes)
}
