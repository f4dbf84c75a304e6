//! Making calls as another user, on this thread alone. Needs root.

use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: &'static [u32],
}

pub const STAFF: u32 = 60_100;
pub const ROOT: User = User { uid: 0, gid: 0, groups: &[] };
pub const OWNER: User = User { uid: 60_001, gid: 60_001, groups: &[STAFF] };
pub const COLLEAGUE: User = User { uid: 60_002, gid: 60_002, groups: &[STAFF] };
pub const STRANGER: User = User { uid: 60_003, gid: 60_003, groups: &[] };

impl User {
    pub fn does<T>(self, calls: impl FnOnce() -> T) -> T {
        let _before = Restore(geteuid(), getegid(), getgroups().unwrap());
        let groups: Vec<Gid> = self.groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
        switch(Uid::from_raw(self.uid), Gid::from_raw(self.gid), &groups);
        calls()
    }
}

struct Restore(Uid, Gid, Vec<Gid>);

impl Drop for Restore {
    fn drop(&mut self) {
        switch(self.0, self.1, &self.2);
    }
}

/// Only the effective ids change, which drops all capabilities and leaves the way back open.
fn switch(uid: Uid, gid: Gid, groups: &[Gid]) {
    set_thread_res_uid(Uid::ROOT, Uid::ROOT, Uid::ROOT).expect("this test needs root");
    set_thread_groups(groups).unwrap();
    set_thread_res_gid(Gid::ROOT, gid, Gid::ROOT).unwrap();
    set_thread_res_uid(Uid::ROOT, uid, Uid::ROOT).unwrap();
}
