//! Deciding where a stripe's missing or misplaced shards should be written. It does no I/O.

use std::collections::BTreeSet;

use derive_new::new;

use crate::code::Code;
use crate::disk::DiskId;
use crate::disk::label::Role;
use crate::stripe::{Columns, DiskSpace, Rewrite, SpaceMap, Stripe, Tiers};

/// The disks at one moment, and which have been away too long to wait for.
#[derive(new)]
pub struct RepairPlanner {
    map: SpaceMap,
    tiers: Tiers,
    overdue: BTreeSet<DiskId>,
}

/// What can be done for one stripe.
pub struct RepairPlan {
    pub rewrite: Option<Rewrite>,
    /// Disks with a shard that lacks only the room to be written.
    pub cramped: Vec<DiskId>,
}

impl RepairPlanner {
    pub fn is_draining(&self, disk: DiskId) -> bool {
        self.map.get(disk).is_some_and(|d| matches!(d.role, Role::Draining { .. }))
    }

    /// Whether a new stripe would lack a shard for want of a disk that may soon be back.
    pub fn awaits_a_disk(&self, code: &Code) -> bool {
        let is_awaited = |d: &DiskSpace| !d.online && d.role == Role::Active && !self.overdue.contains(&d.id());
        self.map.0.iter().any(is_awaited) && self.map.shortfall(code) > 0
    }

    pub fn plan(&self, stripe: &Stripe, lacking: Columns) -> RepairPlan {
        let (mut targets, mut cramped) = (Vec::<(usize, DiskId)>::new(), Vec::new());
        for (column, disk) in stripe.columns() {
            let own = self.map.get(disk).filter(|d| d.role == Role::Active && !self.overdue.contains(&disk));
            match own {
                Some(own) if !own.online || !lacking.contains(column) => continue,
                Some(own) if own.fits_repair(stripe.shard_bytes()) => targets.push((column, disk)),
                _ => match self.map.new_disk_for(&self.tiers, stripe, column, &targets) {
                    Some(other) => targets.push((column, other)),
                    None if own.is_some() || self.has_free_disk(stripe) => cramped.push(disk),
                    None => {}
                },
            }
        }
        if stripe.margin(lacking) < 0 {
            // Nothing can be rebuilt, but a shard that is there can still be moved.
            targets.retain(|&(column, _)| !lacking.contains(column));
        }
        let rewrite = (!targets.is_empty()).then(|| Rewrite { stripe: stripe.clone(), lacking, targets });
        RepairPlan { rewrite, cramped }
    }

    fn has_free_disk(&self, stripe: &Stripe) -> bool {
        self.map.0.iter().any(|d| d.takes_shards() && !stripe.layout.disks.contains(&d.id()))
    }
}
