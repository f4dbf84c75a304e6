//! Directory entries.
//!
//! Each is stored three ways: by name, by a cookie that never changes while it exists (so a listing
//! stays right while the directory changes), and under its inode (so a damaged file has a path).

use serde::{Deserialize, Serialize};

use super::keys::{self, Part};
use super::snapshots::catalog::Horizon;
use super::snapshots::versions::View;
use super::snapshots::{folder, old_listings};
use super::{Fs, Ino, Inode, Kind, MAX_NAME_BYTES, Result, refuse};
use crate::disk::{Fault, decode};
use crate::meta::{Key, Table};

/// Lower cookies are left for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Where a listing resumes to give the entries after this one.
    pub cookie: u64,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    ino: Ino,
    kind: Kind,
    #[serde(with = "serde_bytes")]
    name: Vec<u8>,
}

pub(super) fn is_valid(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0) && name.len() <= MAX_NAME_BYTES
}

fn name_key(dir: Ino, name: &[u8]) -> Key {
    keys::part(dir.live(), Part::Name).bytes(name)
}

fn listing_key(dir: Ino, cookie: u64) -> Key {
    keys::part(dir.live(), Part::Listing).number(cookie)
}

impl Listed {
    fn entry(self, dir: Ino, cookie: u64) -> Result<Entry, Fault> {
        let entry = Entry { name: self.name, ino: self.ino.seen_in(dir.snapshot()), kind: self.kind, cookie };
        let sound = is_valid(&entry.name) && self.ino > Ino::ROOT && self.ino <= Ino::LAST && cookie >= FIRST_COOKIE;
        if sound { Ok(entry) } else { Err(Fault::Malformed("directory entry")) }
    }
}

impl Entry {
    pub(super) fn find(table: &Table, dir: Ino, name: &[u8]) -> Result<Option<Entry>> {
        if !is_valid(name) {
            return refuse(if name.len() > MAX_NAME_BYTES { libc::ENAMETOOLONG } else { libc::EINVAL });
        } else if dir == Ino::SNAPSHOTS {
            return folder::find(table, name);
        }
        let found = View::of(table, dir).get(&name_key(dir, name), "directory entry")?;
        Ok(found.map(|(ino, kind, cookie)| Listed { ino, kind, name: name.to_vec() }.entry(dir, cookie)).transpose()?)
    }

    pub(super) fn at(table: &Table, dir: Ino, cookie: u64) -> Result<Entry> {
        let listed: Option<Listed> = View::of(table, dir).get(&listing_key(dir, cookie), "directory entry")?;
        Ok(listed.ok_or(Fault::Malformed("link"))?.entry(dir, cookie)?)
    }

    fn link_key(&self, dir: Ino) -> Key {
        keys::part(self.ino, Part::Link).number(dir.0).number(self.cookie)
    }

    pub(super) fn insert(&self, table: &mut Table, dir: Ino) {
        table.put(name_key(dir, &self.name), &(self.ino, self.kind, self.cookie));
        table.put(listing_key(dir, self.cookie), &Listed { ino: self.ino, kind: self.kind, name: self.name.clone() });
        table.put(self.link_key(dir), &());
    }

    pub(super) fn remove(&self, table: &mut Table, dir: Ino) {
        table.delete(name_key(dir, &self.name));
        table.delete(listing_key(dir, self.cookie));
        table.delete(self.link_key(dir));
    }
}

/// Up to `limit` of the places that name an inode: each a directory and a cookie in it.
pub(super) fn links(table: &Table, ino: Ino, limit: usize) -> Result<Vec<(Ino, u64)>> {
    let prefix = keys::part(ino.live(), Part::Link);
    Ok(View::of(table, ino).collect(&prefix, &prefix, limit, |key, _| {
        let mut rest = prefix.rest(key);
        Ok((Ino(rest.number()?).seen_in(ino.snapshot()), rest.number()?))
    })?)
}

/// The root, like a directory that was removed, is its own parent.
pub(super) fn parent(table: &Table, dir: Ino) -> Result<Ino> {
    match dir.snapshot() {
        Some(_) if dir == Ino::SNAPSHOTS => Ok(Ino::ROOT),
        Some(_) if dir.live() == Ino::ROOT => Ok(Ino::SNAPSHOTS),
        _ => Ok(links(table, dir, 1)?.first().map_or(dir, |link| link.0)),
    }
}

/// A directory that entries can be added to or taken from.
pub(super) fn open(table: &Table, dir: Ino) -> Result<Inode> {
    match Inode::load(table, dir)? {
        inode if !inode.is_directory() => refuse(libc::ENOTDIR),
        inode if inode.links == 0 => refuse(libc::ENOENT),
        inode => inode.flags.allow_adding().map(|()| inode),
    }
}

impl Inode {
    /// Counts one more entry in this directory, and gives it a cookie.
    pub(super) fn admit(&mut self, kind: Kind) -> u64 {
        self.size += 1;
        self.links = self.links.saturating_add((kind == Kind::Directory).into());
        self.next_cookie += 1;
        self.next_cookie - 1
    }

    pub(super) fn dismiss(&mut self, kind: Kind) {
        self.size = self.size.saturating_sub(1);
        self.links = self.links.saturating_sub((kind == Kind::Directory).into());
    }
}

pub(super) fn list(table: &Table, dir: Ino, after: u64, limit: usize) -> Result<Vec<Entry>> {
    if dir == Ino::SNAPSHOTS {
        return folder::list(table, after, limit);
    } else if let Some(snapshot) = dir.snapshot() {
        // This also fails if its snapshot has been deleted.
        let cookies = after.saturating_add(1)..Inode::read(table, dir)?.next_cookie;
        if snapshot.is_indexed(table)? {
            let found = old_listings::entries::<Listed>(table, (dir.live(), snapshot), cookies, limit)?;
            return found.into_iter().map(|(cookie, listed)| Ok(listed.entry(dir, cookie)?)).collect();
        }
    }
    let prefix = keys::part(dir.live(), Part::Listing);
    Ok(View::of(table, dir).collect(&prefix, &listing_key(dir, after.saturating_add(1)), limit, |key, value| {
        decode::<Listed>(value, "directory entry")?.entry(dir, prefix.rest(key).number()?)
    })?)
}

impl Fs {
    /// Gives an entry that was read through [`Fs::seen`] the inode number that a reader of `dir` expects.
    fn as_asked(dir: Ino, entry: Entry) -> Entry {
        if dir.snapshot().is_some() { entry } else { Entry { ino: entry.ino.live(), ..entry } }
    }

    fn parent_in(&self, table: &Table, dir: Ino) -> Result<Ino> {
        match dir.snapshot() {
            Some(_) => parent(table, dir),
            None => Ok(links(table, self.seen(dir), 1)?.first().map_or(dir, |link| link.0.live())),
        }
    }

    /// The inode of that name, which is then held: see [`Fs::forget`]. `.` and `..` are understood.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        let mut state = self.state.read_for(&name_key(dir, name));
        let mut found = Entry::find(&state.table, self.seen(dir), name);
        if let Ok(Some(entry)) = &found
            && let key = keys::part(entry.ino.live(), Part::Inode)
            && let Some(descent) = state.table.descent(&key)
        {
            // The name may change while the inode's pages are fetched, so it is found anew.
            descent.run(&key, state);
            state = self.state.read();
            found = Entry::find(&state.table, self.seen(dir), name);
        }
        let ino = match name {
            b"." => dir,
            b".." => self.parent_in(&state.table, dir)?,
            _ => match found? {
                Some(entry) => Fs::as_asked(dir, entry).ino,
                None if folder::is_at(&state.table, dir, name)? => Ino::SNAPSHOTS,
                None => return Ok(None),
            },
        };
        let inode = Inode::read(&state.table, self.seen(ino))?;
        // A file handle must not revive an inode that is being deleted.
        if inode.links == 0 && !self.holds.is_held(ino) {
            return refuse(libc::ESTALE);
        }
        self.holds.hold(ino);
        Ok(Some((ino, inode)))
    }

    /// The name of the folder that shows the snapshots, once there is one.
    pub fn snapshots_folder(&self) -> Result<Option<&'static str>> {
        folder::present_name(&self.state.read().table)
    }

    /// Whether a name now stands for what another stood for in the newest snapshot.
    pub fn was_renamed(&self, from: (Ino, &[u8]), to: (Ino, &[u8])) -> bool {
        let state = self.state.read();
        let find = |dir, name| Entry::find(&state.table, dir, name).ok().flatten().map(|entry| entry.ino.live());
        let before = Horizon::of(&state.counts).and_then(|newest| find(from.0.seen_in(Some(newest.snapshot)), from.1));
        before.is_some() && before == find(to.0, to.1)
    }

    pub fn parent(&self, dir: Ino) -> Result<Ino> {
        self.parent_in(&self.state.read().table, dir)
    }

    /// Up to `limit` entries after the cookie `after`, oldest first, without `.` and `..`.
    pub fn list(&self, dir: Ino, after: u64, limit: usize) -> Result<Vec<Entry>> {
        self.list_in(&self.state.read().table, dir, after, limit)
    }

    fn list_in(&self, table: &Table, dir: Ino, after: u64, limit: usize) -> Result<Vec<Entry>> {
        Ok(list(table, self.seen(dir), after, limit)?.into_iter().map(|entry| Fs::as_asked(dir, entry)).collect())
    }

    /// Like [`Fs::list`] with a lookup of each entry, for as long as `take` takes them.
    pub fn list_and_hold(
        &self,
        dir: Ino,
        after: u64,
        limit: usize,
        mut take: impl FnMut(&Entry, &Inode) -> bool,
    ) -> Result<()> {
        let state = self.state.read();
        let entries = self.list_in(&state.table, dir, after, limit)?;
        let inodes: Vec<_> =
            entries.iter().map(|entry| Inode::read(&state.table, self.seen(entry.ino))).collect::<Result<_>>()?;
        let taken = entries.iter().zip(&inodes).take_while(|(entry, inode)| take(entry, inode));
        taken.for_each(|(entry, _)| self.holds.hold(entry.ino));
        Ok(())
    }
}
