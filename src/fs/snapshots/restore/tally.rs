//! What a restore changes as its owner sees it: path by path, whatever becomes of the inodes.

use serde::{Deserialize, Serialize};

use super::walk::{ENTRIES_AT_ONCE, MOST_LEVELS, Walk};
use crate::fs::directory::{self, Entry};
use crate::fs::pool_path::PoolPath;
use crate::fs::snapshots::compare::are_alike;
use crate::fs::{Difference, Fate, Fs, Ino, Kind, Result, SnapshotId, paths, refuse};

/// A tally names this many of its paths.
const MOST_EXAMPLES: usize = 100;

/// Numbers of directories and of all other files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileCounts {
    pub files: u64,
    pub folders: u64,
}

/// The paths that a restore changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Those that come back, or get other contents or attributes.
    pub changed: FileCounts,
    pub removed: FileCounts,
    /// The first of both.
    pub examples: Vec<Difference>,
}

/// The directories at one path, and the rest of the entries of one of them.
#[derive(Clone, Copy)]
struct Pending {
    wanted: Option<Ino>,
    present: Option<Ino>,
    lists_wanted: bool,
    after: u64,
}

struct Counter<'a> {
    fs: &'a Fs,
    walk: &'a Walk<'a>,
    pending: Vec<Pending>,
    tally: Tally,
}

impl Tally {
    /// Compares the path in the snapshot `wanted` with the path in `before`, or else in the live files.
    pub(super) fn of(
        fs: &Fs,
        walk: &Walk,
        path: &PoolPath,
        wanted: SnapshotId,
        before: Option<SnapshotId>,
    ) -> Result<Tally> {
        let mut counter = Counter { fs, walk, pending: Vec::new(), tally: Tally::default() };
        let roots = [Some(wanted), before].map(|time| Ino::ROOT.seen_in(time));
        let mut dirs = roots.map(Some);
        if path.names().is_empty() {
            counter.descend(dirs[0], dirs[1]);
            if !are_alike(&fs.state, roots)? {
                let root = Entry { name: Vec::new(), ino: Ino::ROOT, kind: Kind::Directory, cookie: 0 };
                counter.count(Fate::Changed, Ino::ROOT, &root)?;
            }
        }
        for (index, name) in path.names().iter().enumerate() {
            let [wanted, present] = [counter.find(dirs[0], name)?, counter.find(dirs[1], name)?];
            dirs = [&wanted, &present].map(|found| found.as_ref().map(|(_, entry)| entry.ino));
            if index + 1 == path.names().len() {
                counter.compare(wanted, present)?;
            } else if let (Some((dir, made_again)), None) = (wanted, present) {
                counter.count(Fate::Added, dir, &made_again)?;
            }
        }
        while let Some(pending) = counter.pending.pop() {
            counter.compare_some(pending)?;
        }
        Ok(counter.tally)
    }
}

/// An entry with its directory.
type Found = Option<(Ino, Entry)>;

impl Counter<'_> {
    fn find(&self, dir: Option<Ino>, name: &[u8]) -> Result<Found> {
        Ok(dir.zip(dir.map_or(Ok(None), |dir| Entry::find(&self.fs.state.read().table, dir, name))?))
    }

    fn descend(&mut self, wanted: Option<Ino>, present: Option<Ino>) {
        self.pending.extend([false, true].map(|lists_wanted| Pending { wanted, present, lists_wanted, after: 0 }));
    }

    fn compare_some(&mut self, pending @ Pending { wanted, present, lists_wanted, after }: Pending) -> Result<()> {
        let (Some(dir), other) = (if lists_wanted { (wanted, present) } else { (present, wanted) }) else {
            return Ok(());
        };
        let entries = directory::list(&self.fs.state.read().table, dir, after, ENTRIES_AT_ONCE)?;
        self.pending.extend(entries.get(ENTRIES_AT_ONCE - 1).map(|last| Pending { after: last.cookie, ..pending }));
        for entry in entries {
            match self.find(other, &entry.name)? {
                present if lists_wanted => self.compare(Some((dir, entry)), present)?,
                None => self.compare(None, Some((dir, entry)))?,
                Some(_) => {}
            }
        }
        if self.pending.len() > MOST_LEVELS { refuse(libc::ELOOP) } else { Ok(()) }
    }

    fn compare(&mut self, wanted: Found, present: Found) -> Result<()> {
        match (&wanted, &present) {
            (Some((_, old)), Some((_, now))) if self.walk.is_unchanged(old.ino, now.ino) => return Ok(()),
            (Some((_, old)), Some((_, now))) if are_alike(&self.fs.state, [old.ino, now.ino])? => {}
            (Some((dir, old)), Some(_)) => self.count(Fate::Changed, *dir, old)?,
            (Some((dir, old)), None) => self.count(Fate::Added, *dir, old)?,
            (None, Some((dir, now))) => self.count(Fate::Removed, *dir, now)?,
            (None, None) => {}
        }
        if let [wanted, present] = [self.as_directory(wanted)?, self.as_directory(present)?]
            && wanted.or(present).is_some()
        {
            self.descend(wanted, present);
        }
        Ok(())
    }

    /// A directory counts only under its own name, since one with two names could make this endless.
    fn as_directory(&self, found: Found) -> Result<Option<Ino>> {
        let Some((dir, entry)) = found.filter(|(_, entry)| entry.kind == Kind::Directory) else { return Ok(None) };
        Ok((directory::links(&self.fs.state.read().table, entry.ino, 1)? == [(dir, entry.cookie)]).then_some(entry.ino))
    }

    fn count(&mut self, fate: Fate, dir: Ino, entry: &Entry) -> Result<()> {
        let Tally { changed, removed, examples } = &mut self.tally;
        let (counts, is_directory) =
            (if fate == Fate::Removed { removed } else { changed }, entry.kind == Kind::Directory);
        *if is_directory { &mut counts.folders } else { &mut counts.files } += 1;
        if examples.len() < MOST_EXAMPLES {
            let path = paths::path(&self.fs.state.read().table, dir, &entry.name)?;
            examples.push(Difference { path, fate, from: None, is_directory });
        }
        Ok(())
    }
}
