//! Going down the tree to one key's leaf.

use std::sync::Arc;

use super::Key;
use super::node::Node;
use super::pages::Pages;
use crate::disk::Fault;
use crate::disk::label::PagePointer;

/// The one leaf that may hold `key`.
pub fn find_leaf(pages: &Pages, root: PagePointer, key: &Key) -> Result<Option<Arc<Node>>, Fault> {
    let mut node = pages.load(root)?;
    while node.height() > 0 {
        let Some(index) = node.count_up_to(key).checked_sub(1) else { return Ok(None) };
        node = pages.load_child(&node, index)?;
    }
    Ok(Some(node))
}

/// The reads that a lookup would have to wait for, to be done without holding the table.
pub struct Descent {
    pages: Arc<Pages>,
    root: PagePointer,
}

impl Descent {
    /// `None` if the cache has every page on the way to `key`.
    pub(super) fn plan(pages: &Arc<Pages>, root: PagePointer, key: &Key) -> Option<Descent> {
        let mut pointer = root;
        while let Some(node) = pages.cached(pointer) {
            let index = node.count_up_to(key).checked_sub(1).filter(|_| node.height() > 0)?;
            pointer = node.child(index);
        }
        Some(Descent { pages: pages.clone(), root })
    }

    /// Drops `table_guard`, under which it was planned, and brings the pages into the cache.
    /// The lookup that follows will report any failure.
    pub fn run<Guard>(self, key: &Key, table_guard: Guard) {
        let pin = self.pages.pin();
        drop(table_guard);
        if pin.is_some() {
            let _ = find_leaf(&self.pages, self.root, key);
        }
    }
}
