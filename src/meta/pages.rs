//! Reading tree pages: from a bounded cache, or from whichever keeper has a good copy first.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::locality::Locality;
use super::node::{Node, PAGE_BYTES};
use super::prefetch::prefetch;
use super::traffic::Traffic;
use crate::disk::label::PagePointer;
use crate::disk::{
    Batch, Blame, Buffer, Disk, DiskFiles, DiskId, DiskSet, Effort, Fault, Misses, Mode, Priority, TREE, checksum,
};

/// How long one keeper gets before the next is asked too.
pub const ASK_NEXT_AFTER: Duration = Duration::from_millis(500);
const MAX_LOST_PAGES: usize = 4096;
/// A disk reads this many in less time than it takes to seek.
const MAX_RUN_PAGES: usize = 64;

/// The reader and cache of the tree's pages, which remembers the bad ones.
pub struct Pages {
    disks: Arc<DiskSet>,
    /// A pointer includes the checksum, so an entry can never go out of date.
    cache: Mutex<LruCache<PagePointer, Arc<Node>>>,
    /// The keepers whose copy has shown a bad page since it was last verified, and how often.
    pub suspects: Mutex<BTreeMap<DiskId, u64>>,
    /// Pages that were bad on every disk when last asked for.
    lost: Mutex<HashSet<PagePointer>>,
    pub traffic: Traffic,
    locality: Mutex<Locality>,
    /// Shared by those who follow pointers without holding the table.
    pins: RwLock<()>,
}

/// One disk's answer for a page.
pub enum PageRead {
    Good(Buffer),
    /// The page with this number did not read, or its bytes are not the ones that the pointer was made for.
    Bad(u32, Misses),
}

/// Bad pages are counted like the bad frames of a stripe with this number, which no stripe has.
pub const COUNTED_AS: u64 = u64::MAX;

pub fn page_offset(page: u32) -> u64 {
    u64::from(page) * PAGE_BYTES as u64
}

pub fn read_page(files: &DiskFiles, seed: u64, pointer: PagePointer, effort: Effort) -> io::Result<PageRead> {
    let (mut page, mut misses) = (Buffer::new(PAGE_BYTES), Misses::default());
    misses.read(files.open(TREE, Mode::Read)?.as_ref(), page_offset(pointer.page), &mut page, effort)?;
    Ok(if checksum(seed, &page) == pointer.checksum {
        PageRead::Good(page)
    } else {
        PageRead::Bad(pointer.page, misses)
    })
}

/// Counts a bad answer against its disk. Returns false if it says nothing about the disk's copy.
pub fn note_bad(disk: &Disk, answer: &io::Result<PageRead>) -> bool {
    match answer {
        Ok(PageRead::Good(_)) => return false,
        _ if !disk.is_online() => return false,
        Ok(PageRead::Bad(page, misses)) => disk.note_bad_frames(COUNTED_AS, [*page].into_iter(), misses),
        Err(error) => disk.note_read_error(error),
    }
    !answer.as_ref().is_err_and(|error| Blame::shortage(error).is_some() || error.kind() == io::ErrorKind::NotConnected)
}

/// What asking some disks for a page has come to.
#[derive(Default)]
struct Search {
    bad: Vec<DiskId>,
    /// Why some disk could not be asked, if that was not its fault.
    obstacle: Option<Fault>,
}

impl Pages {
    pub fn new(disks: Arc<DiskSet>, cache_bytes: usize) -> Pages {
        let capacity = NonZeroUsize::new(cache_bytes / PAGE_BYTES).unwrap_or(NonZeroUsize::MIN);
        let (suspects, lost, traffic, locality, pins) = Default::default();
        // `LruCache::new` would allocate for all of its capacity at once.
        let mut cache = LruCache::unbounded();
        cache.resize(capacity);
        Pages { disks, cache: Mutex::new(cache), suspects, lost, traffic, locality, pins }
    }

    /// How many pages a walk of the whole tree takes at a time: a small part of what the cache holds.
    pub fn slice_pages(&self) -> usize {
        (self.cache.lock().cap().get() / 16).clamp(2, 256)
    }

    /// How many pages one request may read.
    pub fn run_pages(&self) -> usize {
        self.slice_pages().min(MAX_RUN_PAGES)
    }

    /// How many pages may be fetched ahead, and still be cached when as many new ones have been written.
    pub fn window_pages(&self) -> usize {
        self.cache.lock().cap().get().div_ceil(4)
    }

    pub fn seed(&self) -> u64 {
        self.disks.pool.0
    }

    pub fn cached(&self, pointer: PagePointer) -> Option<Arc<Node>> {
        self.cache.lock().get(&pointer).cloned()
    }

    /// Caches a page that has passed its checksum.
    pub fn admit(&self, pointer: PagePointer, page: &[u8]) -> Result<Arc<Node>, Fault> {
        let node = Arc::new(Node::parse(page, pointer.height)?);
        self.note_found(pointer);
        self.remember(pointer, node.clone());
        Ok(node)
    }

    pub fn remember(&self, pointer: PagePointer, node: Arc<Node>) {
        self.cache.lock().put(pointer, node);
    }

    pub fn forget(&self, pointer: PagePointer) {
        self.cache.lock().pop(&pointer);
        self.note_found(pointer);
    }

    pub fn note_found(&self, pointer: PagePointer) {
        self.lost.lock().remove(&pointer);
    }

    pub fn is_lost(&self, pointer: PagePointer) -> bool {
        self.lost.lock().contains(&pointer)
    }

    pub fn has_lost(&self) -> bool {
        !self.lost.lock().is_empty()
    }

    /// Whether a failure to load a page is its own, so that work on other pages should go on.
    pub fn is_local(&self, fault: Fault) -> bool {
        fault == Fault::MetadataUnreadable && self.disks.keepers().iter().any(|disk| disk.is_online())
    }

    pub fn suspect(&self, disk: DiskId) {
        *self.suspects.lock().entry(disk).or_default() += 1;
    }

    pub fn is_suspect(&self, disk: DiskId) -> bool {
        self.suspects.lock().contains_key(&disk)
    }

    /// While it is held, no page of the table's present tree is written over. Take it while holding the table.
    pub fn pin(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.pins.try_read()
    }

    /// Waits until nobody follows the pointers of an earlier tree.
    pub fn await_unpinned(&self) {
        drop(self.pins.write());
    }

    /// Metadata disks come first, so that the others may sleep. Ties keep the roster's order, so a lone reader
    /// stays with one disk and gains by its read-ahead.
    pub fn keepers_by_readiness(&self) -> Vec<Arc<Disk>> {
        let mut keepers = self.disks.keepers();
        keepers.sort_by_cached_key(|disk| {
            let is_for_metadata = self.disks.is_for_metadata(disk.id);
            // A metadata disk gets no other reads that could show that it has stopped lagging.
            let is_on_trial = is_for_metadata && disk.is_online() && disk.take_trial();
            (disk.is_shunned() && !is_on_trial, self.is_suspect(disk.id), !is_for_metadata, self.traffic.on(disk.id))
        });
        keepers
    }

    /// For at most [`Pages::window_pages`] that are about to be loaded.
    pub fn prefetch(&self, pointers: Vec<PagePointer>) {
        prefetch(self, &self.disks, pointers);
    }

    /// Like [`Pages::load`]. If this seems part of a walk, the child's neighbours come along.
    pub fn load_child(&self, parent: &Node, index: usize) -> Result<Arc<Node>, Fault> {
        let pointer = parent.child(index);
        if let Some(node) = self.cached(pointer) {
            return Ok(node);
        }
        let (most_pages, other_readers) = (self.run_pages(), self.traffic.total());
        let run = self.locality.lock().choose(parent, index, most_pages, other_readers);
        self.prefetch(run);
        self.load(pointer)
    }

    pub fn load(&self, pointer: PagePointer) -> Result<Arc<Node>, Fault> {
        let mut search = Search::default();
        let node = self.find(pointer, &mut search);
        // With no good copy there is nothing to mend the others from.
        search.bad.into_iter().filter(|_| node.is_ok()).for_each(|disk| self.suspect(disk));
        node
    }

    /// Like [`Pages::load`], for one who is verifying the copies already.
    pub fn load_quietly(&self, pointer: PagePointer) -> Result<Arc<Node>, Fault> {
        self.find(pointer, &mut Search::default())
    }

    fn find(&self, pointer: PagePointer, search: &mut Search) -> Result<Arc<Node>, Fault> {
        if let Some(node) = self.cached(pointer) {
            return Ok(node);
        }
        // The checksum vouches for a page wherever it comes from, so an outdated copy may do.
        let page = self.ask_in_turn(&self.keepers_by_readiness(), pointer, Effort::Quick, Some(search));
        let Some(page) = page.or_else(|| self.ask_in_turn(&self.disks.all(), pointer, Effort::Thorough, None)) else {
            let fault = search.obstacle.unwrap_or(Fault::MetadataUnreadable);
            if self.is_local(fault) {
                let mut lost = self.lost.lock();
                let has_room = lost.len() < MAX_LOST_PAGES;
                lost.extend(has_room.then_some(pointer));
            }
            return Err(fault);
        };
        self.admit(pointer, &page)
    }

    fn ask_in_turn(
        &self,
        disks: &[Arc<Disk>],
        pointer: PagePointer,
        effort: Effort,
        mut search: Option<&mut Search>,
    ) -> Option<Buffer> {
        let (mut disks, mut batch, seed) = (disks.iter(), Batch::new(), self.seed());
        loop {
            match disks.next() {
                Some(disk) => {
                    let reading = self.traffic.begin(disk.id);
                    batch.submit(disk, Priority::Application, disk, move |files| {
                        let _reading = reading;
                        read_page(files, seed, pointer, effort)
                    });
                }
                None if batch.is_empty() => return None,
                None => {}
            }
            batch.hurry();
            match (self.disks.next_within(&mut batch, ASK_NEXT_AFTER), &mut search) {
                (Some((_, Ok(PageRead::Good(page)))), _) => return Some(page),
                (Some((disk, answer)), Some(search)) => search.note(disk, &answer),
                _ => {}
            }
        }
    }

    /// Reads a page from every keeper, so that a destroyed copy is noticed.
    pub fn check_copies(&self, pointer: PagePointer) -> Result<(), Fault> {
        let (seed, mut search) = (self.seed(), Search::default());
        let read = move |files: &DiskFiles| read_page(files, seed, pointer, Effort::Quick);
        for (disk, answer) in self.disks.each(&self.disks.keepers(), Priority::Application, read) {
            search.note(&disk, &answer);
        }
        search.bad.into_iter().for_each(|disk| self.suspect(disk));
        self.load_quietly(pointer).map(drop)
    }
}

impl Search {
    fn note(&mut self, disk: &Disk, answer: &io::Result<PageRead>) {
        self.bad.extend(note_bad(disk, answer).then_some(disk.id));
        if let Err(Blame::Process(fault)) = answer.as_ref().map_err(Blame::of) {
            self.obstacle = Some(fault);
        }
    }
}
