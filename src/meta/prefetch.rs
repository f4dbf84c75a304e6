//! Bringing many pages into the cache at once, with few seeks and from all keepers.
//!
//! It is only a shortcut: a page that it fails to get is left to [`Pages::load`], which alone calls one lost.
//! It reads nothing but pages in use, since a bad sector anywhere else would never be mended.

use std::io;
use std::sync::Arc;

use super::node::PAGE_BYTES;
use super::pages::{ASK_NEXT_AFTER, PageRead, Pages, note_bad, page_offset};
use crate::disk::label::PagePointer;
use crate::disk::{Batch, Buffer, Disk, DiskFiles, DiskSet, Effort, Misses, Mode, Priority, TREE, checksum};

/// Pages that follow each other in the file.
type Run<'a> = &'a [PagePointer];

/// One keeper's part of the work, from the run that it is reading on.
struct Share<'a> {
    disk: &'a Arc<Disk>,
    runs: &'a [Run<'a>],
}

type Reads<'a> = Batch<Share<'a>, (Buffer, Misses)>;

/// The pointers must be the present tree's, or a sound copy would be blamed.
pub fn prefetch(pages: &Pages, disks: &DiskSet, mut pointers: Vec<PagePointer>) {
    if pointers.len() < 2 {
        return;
    }
    let mut keepers = pages.keepers_by_readiness();
    keepers.retain(|disk| !disk.is_shunned() && !pages.is_suspect(disk.id));
    // A slow failure bars its whole run from being read, so another copy must be there to mend it from.
    if keepers.len() < 2 {
        return;
    }
    if disks.is_for_metadata(keepers[0].id) {
        keepers.retain(|disk| disks.is_for_metadata(disk.id));
    }
    pointers.retain(|&pointer| !pages.is_lost(pointer));
    pointers.sort_by_key(|pointer| pointer.page);
    let runs = uncached_runs(pages, &pointers);
    // Each keeper sweeps a stretch of its own, one run at a time, so that other reads get in between.
    let mut reads = Batch::new();
    for (disk, runs) in keepers.iter().zip(runs.chunks(runs.len().div_ceil(keepers.len()).max(1))) {
        start(pages, &mut reads, Share { disk, runs });
    }
    while let Some((Share { disk, runs }, read)) = disks.next_within(&mut reads, ASK_NEXT_AFTER) {
        match keep(pages, runs[0], read) {
            Some(flaw) if note_bad(disk, &flaw) => pages.suspect(disk.id),
            None if runs.len() > 1 => start(pages, &mut reads, Share { disk, runs: &runs[1..] }),
            _ => {}
        }
    }
}

/// Cached pages within a run stay in it, since reading them again costs less than a second request.
fn uncached_runs<'a>(pages: &Pages, sorted: &'a [PagePointer]) -> Vec<Run<'a>> {
    let is_wanted = |&pointer: &PagePointer| pages.cached(pointer).is_none();
    let trim = |run: Run<'a>| run.get(run.iter().position(is_wanted)?..=run.iter().rposition(is_wanted)?);
    let runs = sorted.chunk_by(|a, b| b.page - a.page == 1).flat_map(|run| run.chunks(pages.run_pages()));
    runs.filter_map(trim).filter(|run| !run.is_empty()).collect()
}

fn start<'a>(pages: &Pages, reads: &mut Reads<'a>, share: Share<'a>) {
    let (disk, run) = (share.disk, share.runs[0]);
    let (offset, len, reading) = (page_offset(run[0].page), run.len() * PAGE_BYTES, pages.traffic.begin(disk.id));
    reads.submit(disk, Priority::Application, share, move |files: &DiskFiles| {
        let (_reading, mut bytes, mut misses) = (reading, Buffer::new(len), Misses::default());
        misses.read(files.open(TREE, Mode::Read)?.as_ref(), offset, &mut bytes, Effort::Quick)?;
        Ok((bytes, misses))
    });
    reads.hurry();
}

/// Caches the pages that their pointers vouch for. Returns what was wrong with the others.
fn keep(pages: &Pages, run: Run, read: io::Result<(Buffer, Misses)>) -> Option<io::Result<PageRead>> {
    let (bytes, misses) = match read {
        Ok(read) => read,
        Err(error) => return Some(Err(error)),
    };
    let mut flaw = None;
    for (&pointer, page) in run.iter().zip(bytes.chunks(PAGE_BYTES)) {
        if checksum(pages.seed(), page) == pointer.checksum {
            // A malformed page is an error only to whoever asks for it.
            let _ = pages.admit(pointer, page);
        } else {
            flaw = Some(Ok(PageRead::Bad(pointer.page, misses)));
        }
    }
    flaw
}
