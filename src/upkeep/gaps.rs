//! Deciding where a stripe's missing or misplaced shards should be written. It does no I/O.

use std::collections::BTreeSet;

use super::Upkeep;
use crate::disk::DiskId;
use crate::disk::label::Role;
use crate::stripe::{Columns, DiskSpace, Rewrite, SpaceMap, Stripe};

/// The disks at one moment, and which have been away too long to wait for.
pub struct Ground {
    pub map: SpaceMap,
    overdue: BTreeSet<DiskId>,
}

pub struct Remedy {
    pub rewrite: Option<Rewrite>,
    /// Disks with a shard that lacks only the room to be written.
    pub cramped: Vec<DiskId>,
}

impl Upkeep {
    pub(super) fn ground(&self) -> Ground {
        let map = self.store.map();
        let overdue = map.0.iter().filter(|c| !c.online && self.is_overdue(c.id())).map(DiskSpace::id).collect();
        Ground { map, overdue }
    }
}

impl Ground {
    pub fn is_draining(&self, disk: DiskId) -> bool {
        self.map.get(disk).is_some_and(|c| matches!(c.role, Role::Draining { .. }))
    }

    pub fn is_overdue(&self, disk: DiskId) -> bool {
        self.overdue.contains(&disk)
    }

    pub fn remedy(&self, stripe: &Stripe, lacking: Columns) -> Remedy {
        let (mut targets, mut cramped) = (Vec::<(usize, DiskId)>::new(), Vec::new());
        for (column, disk) in stripe.columns() {
            let files = self.map.get(disk).filter(|c| c.role == Role::Active && !self.is_overdue(disk));
            match files {
                Some(files) if !files.online || !lacking.contains(column) => continue,
                Some(files) if files.fits_repair(stripe.shard_bytes()) => targets.push((column, disk)),
                _ => {
                    let taken: Vec<DiskId> = targets.iter().map(|target| target.1).collect();
                    match self.map.new_disk_for(stripe, column, &taken) {
                        Some(other) => targets.push((column, other.id())),
                        None if files.is_some() || self.has_free_disk(stripe) => cramped.push(disk),
                        None => {}
                    }
                }
            }
        }
        if stripe.margin(lacking) < 0 {
            // Nothing can be rebuilt, but a shard that is there can still be moved.
            targets.retain(|&(column, _)| !lacking.contains(column));
        }
        let rewrite = (!targets.is_empty()).then(|| Rewrite { stripe: stripe.clone(), lacking, targets });
        Remedy { rewrite, cramped }
    }

    fn has_free_disk(&self, stripe: &Stripe) -> bool {
        self.map.0.iter().any(|c| c.takes_shards() && !stripe.layout.disks.contains(&c.id()))
    }
}
