//! No leak: the disks come to hold only what the records name, and deleting everything gives all the room back.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::calls::truncate;
use super::run::Life;
use super::world::World;
use crate::fs::{Ino, Kind, NewNode};
use crate::pool::Pool;
use crate::stripe::StripeId;
use crate::stripe::shard::ShardName;

/// A tree that is nearly empty.
const EMPTY_DISK_BYTES: u64 = 160 << 10;
const OF_FIXED_SIZE: [&str; 3] = ["label-", "roster", "reserve-"];

impl Life {
    /// The files on the pool's disks that it has no use for. Those that cannot be deleted do not count.
    fn strays(&self, pool: &Pool) -> BTreeSet<(usize, String)> {
        let store = &pool.parts().store;
        let stripes = store.state.read().stripes(StripeId(0)..StripeId::END, usize::MAX).unwrap_or_default();
        let keepers = store.disks.roster(|roster| roster.keepers.clone());
        let mut strays = BTreeSet::new();
        for (entry, _) in store.disks.listed() {
            let bay = World::bay_at(entry.path()).expect("a bay");
            let here = stripes
                .iter()
                .flat_map(|s| s.columns().filter(|c| c.1 == entry.id).map(|c| ShardName::of(s, c.0).path()));
            let named: BTreeSet<String> = here.collect();
            let image = &self.world.state().bays[bay].image;
            for (path, _) in image.paths().into_iter().filter(|(path, _)| image.node(path).is_ok()) {
                let name = path.splitn(3, '/').nth(2).unwrap_or("label");
                let has_use = match name {
                    "tree" | "journal-0" | "journal-1" => keepers.contains(&entry.id),
                    _ => !name.contains(".shard") || named.contains(name),
                };
                strays.extend((!has_use).then(|| (bay, path.clone())));
            }
        }
        strays
    }

    /// For a pool that is healthy and at rest.
    pub fn assert_no_strays(&mut self, pool: &Pool) {
        self.outlast_blanks(pool);
        if !self.has_stopped() {
            assert_eq!(self.strays(pool), BTreeSet::new(), "seed {}: leaked", self.seed);
            self.count("no leak");
        }
    }

    /// They are kept for a second after the last stripe.
    fn outlast_blanks(&self, pool: &Pool) {
        self.world.pass_time(1);
        pool.parts().store.blanks.tend();
    }

    /// A stripe dies between the writing of its shards and of its record. They must not wait for a survey.
    pub fn kill_a_stripe_as_it_is_sealed(&mut self, pool: &Pool) -> &'static str {
        let (fs, store) = (pool.fs(), &pool.parts().store);
        let new = NewNode::new(Kind::File, 0, 0, 0);
        let Ok((file, _)) = pool.sync().map_err(drop).and_then(|()| fs.create(Ino::ROOT, None, &new).map_err(drop))
        else {
            return "checkpoint";
        };
        let before = self.strays(pool);
        let filled = fs.write(file, 0, &vec![1; store.allocator.full_stripe_bytes() as usize], true);
        let truncator = fs.clone();
        self.world.state().meanwhile = Some(Arc::new(move || _ = truncate(&truncator, file, 0)));
        let sealed = store.sealer.seal_next();
        self.world.state().meanwhile = None;
        fs.forget(file, 1);
        let committed = fs.sync();
        store.deleter.delete_dropped();
        self.outlast_blanks(pool);
        if filled.is_ok() && sealed.is_ok() && committed.is_ok() && self.tainted.is_empty() && !self.has_stopped() {
            let strays = self.strays(pool);
            assert!(strays.is_subset(&before), "seed {}: leaked: {:?}", self.seed, strays.difference(&before));
        }
        "call"
    }

    /// For a pool in which all was deleted.
    pub fn assert_all_room_is_back(&mut self, pool: &Pool) {
        pool.sync().expect("sync");
        self.assert_no_strays(pool);
        for bay in pool.status().disks.iter().filter_map(|disk| World::bay_at(disk.path.as_ref())) {
            let image = &mut self.world.state().bays[bay].image;
            let mut files = image.paths();
            files.retain(|(path, _)| image.node(path).is_ok() && !OF_FIXED_SIZE.iter().any(|name| path.contains(name)));
            let sizes: Vec<_> =
                files.into_iter().map(|(path, node)| (path, image.file(node).expect("a file").taken_bytes())).collect();
            let bytes: u64 = sizes.iter().map(|(_, bytes)| bytes).sum();
            assert!(bytes <= EMPTY_DISK_BYTES, "seed {}: leaked room on bay {bay}: {sizes:?}", self.seed);
        }
    }
}
