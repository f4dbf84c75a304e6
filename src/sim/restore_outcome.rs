//! What a restore must leave behind, judged only by walks of the snapshot and of the pool before and after it.

use std::collections::BTreeSet;

use super::trees::{Found, Path, Tree, folders_above, is_within, name_in, names_of, outline};
use crate::fs::{FileCounts, Inode, Tally};
use crate::text::escape;

/// The three trees of one restore.
pub struct Outcome<'a> {
    pub path: &'a [u8],
    pub snapshot: &'a Tree,
    pub before: &'a Tree,
    pub after: &'a Tree,
}

impl Outcome<'_> {
    #[track_caller]
    fn require(&self, holds: bool, path: &[u8], complaint: &str) {
        assert!(
            holds,
            "after the restore of {}, {} {complaint}\nthe snapshot:\n{}before:\n{}after:\n{}",
            escape(self.path),
            escape(path),
            outline(self.snapshot),
            outline(self.before),
            outline(self.after)
        );
    }

    /// The paths in any of the trees, either within the restored path or outside it.
    fn paths(&self, are_within: bool) -> BTreeSet<&Path> {
        let all = [self.snapshot, self.before, self.after].into_iter().flat_map(Tree::keys);
        all.filter(|path| is_within(path, self.path) == are_within).collect()
    }

    pub fn assert_right(&self) {
        self.paths(true).into_iter().for_each(|path| self.assert_restored(path));
        self.paths(false).into_iter().for_each(|path| self.assert_untouched(path));
    }

    fn assert_restored(&self, path: &Path) {
        let (old, new) = (self.snapshot.get(path), self.after.get(path));
        self.require(old.map(|it| &it.node) == new.map(|it| &it.node), path, "is not as in the snapshot");
        let Some((old, new)) = old.zip(new) else { return };
        self.require(old.inode.modified == new.inode.modified, path, "lacks its old time of modification");
        let old_names: BTreeSet<_> = names_of(self.snapshot, old.ino).collect();
        let new_names: BTreeSet<_> = names_of(self.after, new.ino).collect();
        // A link outside the path is still the same link if a folder above it has moved.
        let is_same_link = |old_name: &Path, name: &Path| {
            let place = |tree: &Tree, name: &Path| (tree[name].dir, name_in(name).to_vec(), is_within(name, self.path));
            old_name == name || !is_within(name, self.path) && place(self.snapshot, old_name) == place(self.after, name)
        };
        let were_linked = new_names.iter().all(|name| old_names.iter().any(|old_name| is_same_link(old_name, name)));
        self.require(were_linked, path, "shares an inode with a name that it did not");
        let lost_link = old_names.difference(&new_names).any(|name| is_within(name, self.path));
        self.require(!lost_link, path, "has lost a hard link within the path");
        if new.inode.is_directory() {
            // A process may have the folder open, or have it as its working directory.
            let has_stayed = self.before.get(path).is_some_and(|it| it.ino == old.ino);
            self.require(!has_stayed || new.ino == old.ino, path, "is another folder, though it had never left");
            let earlier = self.before.values().find(|it| it.ino == new.ino);
            let has_generation = earlier.is_none_or(|it| it.inode.generation == new.inode.generation);
            self.require(has_generation, path, "has a new generation, though it existed");
        }
    }

    fn assert_untouched(&self, path: &Path) {
        let is_above = is_within(self.path, path);
        let (old, new) = match (self.before.get(path), self.after.get(path)) {
            (None, None) => return,
            (Some(old), Some(new)) => (old, new),
            (None, Some(new)) if is_above => {
                let is_as_it_was = self.snapshot.get(path).is_some_and(|old| old.node == new.node);
                return self.require(is_as_it_was, path, "was made again, but not as in the snapshot");
            }
            // An undo also removes the folders that were made for the path. Anything else in them would show as gone.
            (Some(_), None) if is_above && !self.snapshot.contains_key(path) => return,
            _ => return self.require(false, path, "has come or gone, though it lies outside"),
        };
        // One folder gains or loses the entry that leads to the path, and a file may gain or lose links within it.
        let has_lasted = |folder: &&[u8]| self.before.contains_key(*folder) && self.after.contains_key(*folder);
        let is_parent = folders_above(self.path).filter(has_lasted).last() == Some(path);
        let is_linked =
            [self.before, self.after].iter().any(|tree| names_of(tree, old.ino).any(|it| is_within(it, self.path)));
        let Inode { links, changed, size, next_cookie, modified, .. } = new.inode;
        let inode = match old.inode.clone() {
            inode if is_parent => Inode { links, changed, size, next_cookie, modified, ..inode },
            inode if is_linked => Inode { links, changed, ..inode },
            inode => inode,
        };
        self.require(*new == Found { inode, ..old.clone() }, path, "has changed, though it lies outside");
    }

    /// A path that only got another inode or another time may be counted or not. All others must be counted rightly.
    pub fn assert_counted(&self, tally: &Tally) {
        let count = |tree: &Tree, is_counted: &dyn Fn(&Path, &Found) -> bool| {
            let counted = tree.iter().filter(|(path, found)| is_counted(path, found));
            let (folders, files): (Vec<_>, Vec<_>) = counted.partition(|(_, found)| found.inode.is_directory());
            FileCounts { files: files.len() as u64, folders: folders.len() as u64 }
        };
        let was = |path: &Path, is_same: &dyn Fn(&Found) -> bool| self.before.get(path).is_some_and(is_same);
        let surely_changed =
            count(self.after, &|path, new| is_within(path, self.path) && !was(path, &|old| old.node == new.node));
        let maybe_changed = count(self.after, &|path, new| {
            let has_time = |old: &Found| old.inode.modified == new.inode.modified || !is_within(path, self.path);
            !was(path, &|old| (old.ino, &old.node) == (new.ino, &new.node) && has_time(old))
        });
        let surely_removed =
            count(self.before, &|path, _| is_within(path, self.path) && !self.after.contains_key(path));
        let maybe_removed =
            count(self.before, &|path, old| self.after.get(path).is_none_or(|new| new.node.kind != old.node.kind));
        for (verb, told, least, most) in [
            ("changed", tally.changed, surely_changed, maybe_changed),
            ("removed", tally.removed, surely_removed, maybe_removed),
        ] {
            let is_right = (least.files..=most.files).contains(&told.files)
                && (least.folders..=most.folders).contains(&told.folders);
            self.require(is_right, self.path, &format!("is said to have {told:?} {verb}, not {least:?} to {most:?}"));
        }
    }
}
