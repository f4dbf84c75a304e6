//! Who may open a file that exists at two times.
//!
//! The kernel checks the permissions that it is shown. For a file in a snapshot those are the old ones, so access that
//! the owner has taken away since must be checked here. A restore has the same problem in the other direction.
//!
//! Only permissions that have become narrower need a look at the caller. That keeps the usual case cheap, and lets it
//! work for callers whose identity the daemon cannot learn.

use std::collections::HashSet;

use super::SnapshotId;
use crate::fs::directory::{self, Entry};
use crate::fs::paths::MAX_DEPTH;
use crate::fs::rights::{Permission, Rights};
use crate::fs::{CAPABILITIES, Fs, Ino, Inode, Result, refuse, xattr};
use crate::meta::Table;

/// Of a file with more hard links than this, only these count as ways to it.
const MOST_LINKS: usize = 1024;

/// The write bits of the group, which are an ACL's mask too, and of everyone else.
const WRITABLE_BY_OTHERS: u16 = 0o022;

/// Answers whether the caller has a permission.
pub type Caller<'a> = &'a dyn Fn(&Rights, Permission) -> bool;

/// The inode, if it has a name.
fn named(table: &Table, ino: Ino) -> Result<Option<Inode>> {
    Ok(Inode::find(table, ino)?.filter(|inode| inode.links > 0))
}

/// One of an inode's names: a directory and a cookie in it.
type Link = (Ino, u64);

/// The inodes from the root down to `ino`, each with its link. The root has none.
fn route(table: &Table, ino: Ino, link: Option<Link>) -> Result<Vec<(Ino, Option<Link>)>> {
    let mut route = vec![(ino, link)];
    while let Some(&(_, Some((dir, _)))) = route.last().filter(|_| route.len() < MAX_DEPTH) {
        route.push((dir, directory::links(table, dir, 1)?.pop()));
    }
    route.reverse();
    Ok(route)
}

/// Checks that a caller whom one time has let in to a file is also let in at a second time.
pub struct SecondCheck<'a> {
    table: &'a Table,
    /// The second time, or `None` for the present.
    time: Option<SnapshotId>,
    caller: Caller<'a>,
    /// The directories that the caller is known to get through at the second time, with all that are above them.
    passed: HashSet<Ino>,
    /// Whether the directories above the file at the first time are checked too.
    checks_route: bool,
}

impl<'a> SecondCheck<'a> {
    pub fn new(table: &'a Table, time: Option<SnapshotId>, caller: Caller<'a>) -> SecondCheck<'a> {
        SecondCheck { table, time, caller, passed: HashSet::new(), checks_route: true }
    }

    /// Leaves these directories of the second time out of the check.
    pub fn without(mut self, dirs: impl Iterator<Item = Ino>) -> SecondCheck<'a> {
        self.passed.extend(dirs);
        self
    }

    /// `ino` is the file as it is seen at the first time.
    pub fn admits(mut self, ino: Ino, permission: Permission) -> Result<bool> {
        let links = directory::links(self.table, ino, MOST_LINKS)?;
        if links.len() <= 1 {
            return self.admits_by(&route(self.table, ino, links.first().copied())?, permission);
        }
        // A request does not say which of the file's names was used. Either all must do, or one that is open to this caller.
        let (exempt, mut all_admit) = (self.passed.clone(), links.len() < MOST_LINKS);
        for link in links {
            let route = route(self.table, ino, Some(link))?;
            self.passed.clone_from(&exempt);
            let admits = self.admits_by(&route, permission)?;
            if admits && self.is_open_to_caller(&route[..route.len() - 1])? {
                return Ok(true);
            }
            all_admit &= admits;
        }
        Ok(all_admit)
    }

    fn is_open_to_caller(&self, dirs: &[(Ino, Option<Link>)]) -> Result<bool> {
        for &(dir, _) in dirs {
            if !self.grants(&Rights::of(self.table, dir, Inode::read(self.table, dir)?)?, Permission::Execute) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn grants(&self, rights: &Rights, permission: Permission) -> bool {
        rights.grant_everyone(permission) || (self.caller)(rights, permission)
    }

    fn admits_by(&mut self, route: &[(Ino, Option<Link>)], permission: Permission) -> Result<bool> {
        let (table, mut above) = (self.table, None);
        for (index, &(first, link)) in route.iter().enumerate() {
            let needed = if index + 1 == route.len() { permission } else { Permission::Execute };
            let found = self.counterpart(first, link, above)?;
            above = found.as_ref().map(|found| found.0);
            let Some((second, inode)) = found else { continue };
            if !self.checks_route && index + 1 < route.len() {
                self.passed.insert(second);
            }
            if needed == Permission::Execute && self.passed.contains(&second) {
                continue;
            }
            let rights = Rights::of(table, second, inode)?;
            let is_granted = rights.grant_everyone(needed)
                || rights.include(&Rights::of(table, first, Inode::read(table, first)?)?, needed)
                || (self.caller)(&rights, needed);
            if !is_granted || !self.reaches(second)? {
                return Ok(false);
            }
            self.passed.extend((needed == Permission::Execute).then_some(second));
        }
        Ok(true)
    }

    /// What a file is at the second time: the same inode wherever it has moved, or else what has taken its name.
    fn counterpart(&self, ino: Ino, link: Option<Link>, above: Option<Ino>) -> Result<Option<(Ino, Inode)>> {
        let (table, same) = (self.table, ino.seen_in(self.time));
        if let Some(inode) = named(table, same)? {
            return Ok(Some((same, inode)));
        }
        let Some(((dir, cookie), above)) = link.zip(above) else { return Ok(None) };
        let old = Entry::at(table, dir, cookie)?;
        let successor = Entry::find(table, above, &old.name)?.filter(|new| new.kind == old.kind);
        successor.map(|new| Ok((new.ino, Inode::read(table, new.ino)?))).transpose()
    }

    /// Whether the caller gets through the directories above some name of an inode of the second time.
    fn reaches(&self, ino: Ino) -> Result<bool> {
        let links = directory::links(self.table, ino, MOST_LINKS)?;
        if links.is_empty() || links.iter().any(|(dir, _)| self.passed.contains(dir)) {
            return Ok(true);
        }
        for link in links {
            let mut dirs = route(self.table, ino, Some(link))?;
            dirs.pop();
            let first_unknown =
                dirs.iter().rposition(|(dir, _)| self.passed.contains(dir)).map_or(0, |known| known + 1);
            if self.is_open_to_caller(&dirs[first_unknown..])? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Whether everyone may read the file, by one of its names.
pub fn is_public(table: &Table, ino: Ino) -> Result<bool> {
    for (step, _) in route(table, ino, directory::links(table, ino, 1)?.pop())? {
        let needed = if step == ino { Permission::Read } else { Permission::Execute };
        if !Rights::of(table, step, Inode::read(table, step)?)?.grant_everyone(needed) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The live inodes of a file and of all directories above its names.
pub fn with_directories(table: &Table, ino: Ino) -> Result<HashSet<Ino>> {
    let mut found = HashSet::new();
    for link in directory::links(table, ino, MOST_LINKS)? {
        found.extend(route(table, ino, Some(link))?.into_iter().map(|(step, _)| step.live()));
    }
    Ok(found)
}

/// During a restore the kernel may have checked any mixture of the states before and after it. The state that has the
/// file decides, and it can differ from the other only at the inodes that both have.
fn admits_during_restore(
    table: &Table,
    ino: Ino,
    before: SnapshotId,
    permission: Permission,
    caller: Caller,
) -> Result<bool> {
    let (deciding, other) = if named(table, ino)?.is_some() { (None, Some(before)) } else { (Some(before), None) };
    let ino = ino.seen_in(deciding);
    let route = route(table, ino, directory::links(table, ino, 1)?.pop())?;
    for &(step, _) in route.iter().rev() {
        if named(table, step.seen_in(other))?.is_some() {
            let needed = if step == ino { permission } else { Permission::Execute };
            return SecondCheck::new(table, deciding, caller).admits(step.seen_in(other), needed);
        }
    }
    Ok(true)
}

fn runs_privileged(table: &Table, ino: Ino) -> Result<bool> {
    let inode = Inode::read(table, ino)?;
    Ok(inode.runs_as_owner() || xattr::load(table, ino, &inode, CAPABILITIES)?.is_some())
}

/// Whether a program that has the file open for writing would gain by it if the file became what it is in a snapshot.
pub fn would_empower_writer(table: &Table, current: Ino, old: Ino) -> Result<bool> {
    let rights = |ino| Rights::of(table, ino, Inode::read(table, ino)?);
    let (now, then) = (rights(current)?, rights(old)?);
    // An owner may give itself the permission at any time.
    let keeps_writers = then.include(&now, Permission::Write)
        || then.inode.uid == now.inode.uid && now.inode.permissions & WRITABLE_BY_OTHERS == 0;
    Ok(!keeps_writers || runs_privileged(table, old)? && !runs_privileged(table, current)?)
}

/// Whether anyone has lost access to a live inode, or to a directory above it, since the snapshot.
fn is_narrower_than(table: &Table, ino: Ino, before: SnapshotId) -> Result<bool> {
    for live in with_directories(table, ino)?.into_iter().chain([ino]) {
        let rights = |ino| Inode::find(table, ino)?.map(|inode| Rights::of(table, ino, inode)).transpose();
        if let (Some(now), Some(then)) = (rights(live)?, rights(live.seen_in(Some(before)))?)
            && ![Permission::Read, Permission::Write, Permission::Execute].iter().all(|&it| now.include(&then, it))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Fs {
    /// For a change that could give its caller access to these inodes. The kernel has allowed it by the permissions of
    /// this moment, but it may have to wait for a restore that narrows them. Run the result in its transaction.
    pub(in crate::fs) fn guard_access(&self) -> impl Fn(&Table, &[Ino]) -> Result<()> {
        let overtaking_restore = self.veil.watch_for_restore();
        move |table, inodes| {
            let Some(before) = overtaking_restore() else { return Ok(()) };
            for &ino in inodes.iter().filter(|ino| ino.snapshot().is_none()) {
                if is_narrower_than(table, ino, before)? {
                    // On this error the kernel looks the path up again, and checks the call anew.
                    return refuse(libc::ESTALE);
                }
            }
            Ok(())
        }
    }

    /// Whether a caller whom the kernel has let in may really have this permission on the inode.
    pub fn admits(&self, ino: Ino, permission: Permission, caller: Caller) -> Result<bool> {
        match (ino.snapshot(), self.veil.restore_under_way()) {
            _ if ino == Ino::SNAPSHOTS => Ok(true),
            (Some(_), _) => {
                let table = &self.state.read().table;
                Inode::read(table, ino)?;
                SecondCheck::new(table, self.seen(Ino::ROOT).snapshot(), caller).admits(ino, permission)
            }
            (None, Some(before)) => admits_during_restore(&self.state.read().table, ino, before, permission, caller),
            (None, None) => Ok(true),
        }
    }

    /// Whether the caller may look up names in a directory of a snapshot. Those above it are left to their own lookups.
    pub fn admits_to_names(&self, dir: Ino, caller: Caller) -> Result<bool> {
        let table = &self.state.read().table;
        let check =
            SecondCheck { checks_route: false, ..SecondCheck::new(table, self.seen(Ino::ROOT).snapshot(), caller) };
        check.admits(dir, Permission::Execute)
    }

    /// Whether the caller may have a device node of a snapshot. The kernel opens devices without asking the daemon, so
    /// the node must be out of reach unless it still gives all the access that it gave.
    pub fn admits_to_device(&self, ino: Ino, caller: Caller) -> Result<bool> {
        let table = &self.state.read().table;
        let (old, now) = (Inode::read(table, ino)?, self.seen(ino.live()));
        let is_as_open = |permission| SecondCheck::new(table, now.snapshot(), &|_, _| false).admits(ino, permission);
        Ok(named(table, now)?.is_some() && is_as_open(Permission::Read)? && is_as_open(Permission::Write)?
            || caller(&Rights::of_nobody(old), Permission::Read))
    }

    /// Whether running the file would give a process another user or group, or capabilities.
    pub fn runs_privileged(&self, ino: Ino) -> Result<bool> {
        runs_privileged(&self.state.read().table, ino)
    }
}
