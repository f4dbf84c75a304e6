//! Renaming, in one transaction.

use super::directory::{self, Entry};
use super::paths::MAX_DEPTH;
use super::snapshots::folder;
use super::{Fs, Ino, Inode, Kind, NewNode, Result, Time, refuse};
use crate::meta::Table;

/// What a rename does if the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Fs {
    /// Puts `left`, if given, under the old name, as overlayfs asks for with `RENAME_WHITEOUT`.
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode, left: Option<NewNode>) -> Result<()> {
        let ((from_dir, from_name), (to_dir, to_name)) = (from, to);
        from_dir.allow_changes().and(to_dir.allow_changes())?;
        let guard = self.guard_access();
        if to_name.len() > from_name.len() || left.is_some() {
            self.reserve_for_longer_name()?;
        }
        let now = self.now();
        self.change(|txn| {
            guard(txn.table, &[from_dir, to_dir])?;
            let table = &mut *txn.table;
            if folder::is_at(table, from_dir, from_name)? || folder::is_at(table, to_dir, to_name)? {
                return refuse(libc::EROFS);
            }
            let (source, target) = (Entry::find(table, from_dir, from_name)?, Entry::find(table, to_dir, to_name)?);
            let Some(source) = source else {
                return refuse(libc::ENOENT);
            };
            match (&target, mode) {
                (Some(_), RenameMode::NoReplace) => return refuse(libc::EEXIST),
                (None, RenameMode::Exchange) => return refuse(libc::ENOENT),
                (Some(target), _) if target.ino == source.ino => return Ok(()),
                _ => {}
            }
            for (dir, entry) in [(from_dir, &source)].into_iter().chain(target.iter().map(|target| (to_dir, target))) {
                Inode::load(table, dir)?.flags.allow_altering()?;
                let moved = Inode::load(table, entry.ino)?;
                moved.flags.allow_altering()?;
                if from_dir != to_dir {
                    self.opens.note_restricted(entry.ino, &moved);
                }
            }
            refuse_loop(table, &source, from_dir, to_dir)?;
            source.remove(table, from_dir);
            edit(table, from_dir, now, |dir| dir.dismiss(source.kind))?;
            if let Some(target) = &target {
                if mode == RenameMode::Exchange {
                    refuse_loop(table, target, to_dir, from_dir)?;
                    target.remove(table, to_dir);
                    arrive(table, target, from, Some(source.cookie), now)?;
                } else {
                    self.remove_entry(table, to_dir, target, source.kind == Kind::Directory, now)?;
                }
                edit(table, to_dir, now, |dir| dir.dismiss(target.kind))?;
            }
            // Within a directory a file keeps its place, so that a listing meets it once under either name.
            let own_place = (from_dir == to_dir && left.is_none()).then_some(source.cookie);
            arrive(table, &source, to, target.map(|target| target.cookie).or(own_place), now)?;
            if let Some(left) = &left {
                self.add_node(table, from_dir, Some(from_name), left, now)?;
                if let Some(added) = Entry::find(table, from_dir, from_name)? {
                    added.remove(table, from_dir);
                    Entry { cookie: source.cookie, ..added }.insert(table, from_dir);
                }
            }
            Ok(())
        })
    }
}

fn edit<T>(table: &mut Table, dir: Ino, now: Time, change: impl FnOnce(&mut Inode) -> T) -> Result<T> {
    let mut inode = directory::open(table, dir)?;
    let result = change(&mut inode);
    inode.touch(now);
    inode.save(table, dir);
    Ok(result)
}

/// A name that existed before keeps its cookie, so that a listing under way gives it exactly once.
fn arrive(table: &mut Table, entry: &Entry, (dir, name): (Ino, &[u8]), cookie: Option<u64>, now: Time) -> Result<()> {
    let fresh = edit(table, dir, now, |dir| dir.admit(entry.kind))?;
    Entry { name: name.to_vec(), cookie: cookie.unwrap_or(fresh), ..*entry }.insert(table, dir);
    let mut inode = Inode::load(table, entry.ino)?;
    inode.changed = now;
    inode.save(table, entry.ino);
    Ok(())
}

/// A directory cannot move below itself.
fn refuse_loop(table: &Table, moved: &Entry, from_dir: Ino, mut dir: Ino) -> Result<()> {
    if moved.kind != Kind::Directory || from_dir == dir {
        return Ok(());
    }
    for _ in 0..MAX_DEPTH {
        match directory::parent(table, dir)? {
            _ if dir == moved.ino => return refuse(libc::EINVAL),
            parent if parent == dir => return Ok(()),
            parent => dir = parent,
        }
    }
    refuse(libc::ELOOP)
}
