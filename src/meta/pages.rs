//! Reading tree pages: from a bounded cache, or from whichever keeper has a good copy first.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::node::{Node, PAGE_BYTES};
use crate::disk::label::PagePointer;
use crate::disk::{Batch, Buffer, Drive, Fault, Fleet, Home, Mode, Priority, TREE, checksum};

/// How long one keeper gets before the next is asked too.
const ASK_NEXT_AFTER: Duration = Duration::from_millis(500);

pub struct Pages {
    fleet: Arc<Fleet>,
    /// A pointer includes the checksum, so an entry can never go out of date.
    cache: Mutex<LruCache<PagePointer, Arc<Node>>>,
    /// Some keeper's copy needs mending.
    pub suspect: AtomicBool,
    /// Some page was bad on every keeper that was online.
    pub lost: AtomicBool,
}

pub fn page_offset(page: u32) -> u64 {
    u64::from(page) * PAGE_BYTES as u64
}

/// The page, or `None` if its bytes are not the ones that the pointer was made for.
pub fn read_page(home: &Home, seed: u64, pointer: PagePointer) -> io::Result<Option<Buffer>> {
    let mut page = Buffer::new(PAGE_BYTES);
    let count = home.open(TREE, Mode::Read)?.read_at(page_offset(pointer.page), &mut page)?;
    Ok((count == PAGE_BYTES && checksum(seed, &page) == pointer.checksum).then_some(page))
}

impl Pages {
    pub fn new(fleet: Arc<Fleet>, cache_bytes: usize) -> Pages {
        let capacity = NonZeroUsize::new(cache_bytes / PAGE_BYTES).unwrap_or(NonZeroUsize::MIN);
        Pages {
            fleet,
            cache: Mutex::new(LruCache::new(capacity)),
            suspect: AtomicBool::new(false),
            lost: AtomicBool::new(false),
        }
    }

    /// How many pages a walk of the whole tree takes at a time: a small part of what the cache holds.
    pub fn slice_pages(&self) -> usize {
        (self.cache.lock().cap().get() / 16).clamp(2, 256)
    }

    pub fn seed(&self) -> u64 {
        self.fleet.pool.0
    }

    pub fn remember(&self, pointer: PagePointer, node: Arc<Node>) {
        self.cache.lock().put(pointer, node);
    }

    pub fn forget(&self, pointer: PagePointer) {
        self.cache.lock().pop(&pointer);
    }

    pub fn load(&self, pointer: PagePointer) -> Result<Arc<Node>, Fault> {
        if let Some(node) = self.cache.lock().get(&pointer) {
            return Ok(node.clone());
        }
        let node = self.load_from_disk(pointer)?;
        self.remember(pointer, node.clone());
        Ok(node)
    }

    fn load_from_disk(&self, pointer: PagePointer) -> Result<Arc<Node>, Fault> {
        let mut keepers = self.fleet.keepers();
        keepers.sort_by_cached_key(|drive| drive.is_shunned());
        let mut keepers = keepers.iter();
        let mut batch = Batch::new();
        loop {
            match keepers.next() {
                Some(drive) => self.ask(&mut batch, drive, pointer),
                None if batch.is_empty() => break,
                None => {}
            }
            batch.hurry();
            if let Some((drive, result)) = self.fleet.next_within(&mut batch, ASK_NEXT_AFTER)
                && let Some(page) = self.accept(&drive, result)
            {
                return Ok(Arc::new(Node::parse(&page, pointer.height)?));
            }
        }
        if self.fleet.keepers().iter().any(|drive| drive.is_online()) {
            self.lost.store(true, Relaxed);
        }
        Err(Fault::MetadataUnreadable)
    }

    /// Reads a page from every keeper, so that a destroyed copy is noticed.
    pub fn check_copies(&self, pointer: PagePointer) -> Result<(), Fault> {
        let mut batch = Batch::new();
        self.fleet.keepers().iter().for_each(|drive| self.ask(&mut batch, drive, pointer));
        let results = self.fleet.finish(batch).into_iter();
        match results.filter_map(|(drive, result)| self.accept(&drive, result)).count() {
            0 => Err(Fault::MetadataUnreadable),
            _ => Ok(()),
        }
    }

    fn ask(&self, batch: &mut Batch<Arc<Drive>, Option<Buffer>>, drive: &Arc<Drive>, pointer: PagePointer) {
        let seed = self.seed();
        batch.submit(drive, Priority::Application, drive.clone(), move |home| read_page(home, seed, pointer));
    }

    fn accept(&self, drive: &Drive, result: io::Result<Option<Buffer>>) -> Option<Buffer> {
        match result {
            Ok(Some(page)) => return Some(page),
            _ if !drive.is_online() => return None,
            Ok(None) => drive.note_checksum_errors(1),
            Err(_) => drive.note_read_error(),
        }
        self.suspect.store(true, Relaxed);
        None
    }

    /// Visits the pointer of every page below `root`, reading none of the leaves.
    pub fn walk(
        &self,
        root: PagePointer,
        visit: &mut dyn FnMut(PagePointer) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        visit(root)?;
        if root.height > 0 {
            let node = self.load(root)?;
            (0..node.len()).try_for_each(|index| self.walk(node.child(index), visit))?;
        }
        Ok(())
    }
}
