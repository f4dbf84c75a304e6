//! Reading every page on every keeper, and rewriting the bad ones from the good.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::copies::Slice;
use super::node::{Node, PAGE_BYTES};
use super::pages::{COUNTED_AS, PageRead, note_bad, read_page};
use super::writer::PageRuns;
use super::{Key, Meta};
use crate::disk::label::PagePointer;
use crate::disk::{Access, Blame, Disk, DiskFiles, DiskId, Effort, Fault, Need, Priority, TREE, Tally};

/// One pass over the tree, a slice at a time, so that more urgent work can come in between.
pub struct Verifier {
    next: Option<Key>,
    /// The suspects as it began. They are cleared at its end, unless they have shown more.
    suspects: BTreeMap<DiskId, u64>,
    /// Those with a page that it could not check or mend.
    unmended: BTreeSet<DiskId>,
    pub tallies: BTreeMap<DiskId, Tally>,
    /// Whether a page that no copy supplies is looked for in known bad sectors too.
    pub is_thorough: bool,
}

impl Verifier {
    pub fn new(meta: &Meta) -> Verifier {
        let suspects = meta.pages.suspects.lock().clone();
        Verifier {
            next: Some(Key::default()),
            suspects,
            unmended: BTreeSet::new(),
            tallies: BTreeMap::new(),
            is_thorough: true,
        }
    }

    /// Verifies the next slice. Returns whether the pass has ended.
    pub fn step(&mut self, meta: &Meta) -> Result<bool, Fault> {
        let Some(from) = &self.next else { return Ok(true) };
        let _no_checkpoint = meta.space.lock();
        let Slice { pointers, next, .. } = meta.slice(from)?;
        let (list, seed) = (pointers.clone(), meta.pages.seed());
        let read_all = move |files: &DiskFiles| {
            let reads = list.iter().map(|&pointer| read_page(files, seed, pointer, Effort::Quick));
            Ok(reads.map(|read| (!matches!(read, Ok(PageRead::Good(_)))).then_some(read)).collect::<Vec<_>>())
        };
        let keepers = meta.disks.keepers();
        self.unmended.extend(self.suspects.keys().filter(|&&id| keepers.iter().all(|keeper| keeper.id != id)));
        for (disk, flaws) in meta.disks.each(&keepers, Priority::Background, read_all) {
            let is_whole = match flaws {
                Ok(flaws) => self.mend(meta, &disk, pointers.iter().copied().zip(flaws))?,
                Err(_) => false,
            };
            self.unmended.extend((!is_whole).then_some(disk.id));
        }
        self.next = next;
        if self.next.is_none() {
            let is_cleared =
                |id: &DiskId, count: &u64| self.suspects.get(id) == Some(count) && !self.unmended.contains(id);
            meta.pages.suspects.lock().retain(|id, count| !is_cleared(id, count));
            let is_whole = |disk: &&Arc<Disk>| !self.unmended.contains(&disk.id) && !meta.has_lost_pages();
            keepers.iter().filter(is_whole).for_each(|disk| disk.forget_bad_frames(COUNTED_AS));
        }
        Ok(self.next.is_none())
    }

    /// Returns whether the disk now has every one of these pages that any disk has.
    fn mend(
        &mut self,
        meta: &Meta,
        disk: &Arc<Disk>,
        pages: impl Iterator<Item = (PagePointer, Option<io::Result<PageRead>>)>,
    ) -> Result<bool, Fault> {
        let (mut tally, mut good) = (Tally::default(), Vec::<(u32, Arc<Node>)>::new());
        for (pointer, flaw) in pages {
            tally.checked_bytes += PAGE_BYTES as u64;
            let Some(flaw) = flaw else {
                meta.pages.note_found(pointer);
                continue;
            };
            note_bad(disk, &flaw);
            flaw.as_ref().err().and_then(Blame::shortage).map_or(Ok(()), Err)?;
            let try_again = |fault| {
                if !self.is_thorough {
                    return Err(fault);
                }
                // The cause may have passed, and nothing is called lost from memory.
                meta.disks.all().iter().for_each(|disk| disk.forget_bad_sectors(TREE));
                meta.pages.load_quietly(pointer)
            };
            match meta.pages.load_quietly(pointer).or_else(try_again) {
                Err(Fault::MetadataUnreadable | Fault::Malformed(_)) => tally.lost_bytes += PAGE_BYTES as u64,
                node => good.push((pointer.page, node?)),
            }
        }
        let bytes = (good.len() * PAGE_BYTES) as u64;
        let is_whole = good.is_empty() || write(meta, disk, PageRuns::new(&good));
        if !is_whole {
            meta.suspect(disk.id);
        }
        tally.mended_bytes = if is_whole || meta.disks.access() == Access::ReadOnly { bytes } else { 0 };
        self.tallies.entry(disk.id).or_default().add(&tally);
        Ok(is_whole)
    }
}

fn write(meta: &Meta, disk: &Arc<Disk>, runs: PageRuns) -> bool {
    if meta.disks.access() == Access::ReadOnly || !disk.is_online() {
        return false;
    }
    let written =
        meta.disks.run(disk, Priority::Background, move |files| files.with_room(Need::Tree, || runs.write(files)));
    if let Err(error) = &written {
        // If it stays, the copy is given up, and it or another disk gets a new one.
        let others = meta.disks.keepers().iter().filter(|k| k.id != disk.id && !meta.is_suspect(k.id)).count();
        let _ = meta.leave_behind(disk, error, others, super::FEWEST_COPIES);
    }
    written.is_ok()
}
