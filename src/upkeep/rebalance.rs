//! Moving shards from fuller disks to emptier ones, after a disk is added or returns empty.

use parking_lot::Mutex;

use super::Upkeep;
use super::crew::{Crew, Pass};
use crate::disk::DiskId;
use crate::fs::Result;
use crate::stripe::{Bucket, Columns, Rewrite, SpaceMap, Stripe, StripeId};

/// Old copies are deleted after this many, so that the disks' free space stays near the truth.
const MOVES_AT_ONCE: usize = 32;
const STRIPES_AT_ONCE: usize = 1024;
const HANDS: usize = 2;

/// The move that evens the disks out most, if any does. It is counted in the lineup as done.
fn best_move(map: &mut SpaceMap, stripe: &Stripe) -> Option<(usize, DiskId)> {
    let bytes = stripe.shard_bytes();
    let moves = stripe.columns().filter_map(|(column, disk)| {
        let from = map.get(disk).filter(|from| from.takes_shards())?;
        let to = map.new_disk_for(stripe, column, &[])?;
        // The source must stay the fuller, or the shard would be moved back and forth.
        let gain = from.byte_fill(-(bytes as i64)) - to.byte_fill(bytes as i64);
        (gain >= 0.0).then_some((from.byte_fill(0) - to.byte_fill(0), column, disk, to.id()))
    });
    let (_, column, from, to) = moves.max_by(|a, b| a.0.total_cmp(&b.0))?;
    map.suppose_moved(bytes, from, to);
    Some((column, to))
}

impl Upkeep {
    /// An estimate: what the emptier disks lack of the average.
    pub fn rebalance_left(&self) -> Option<u64> {
        self.ledger().rebalancing.then(|| {
            let SpaceMap(mut disks) = self.store.map();
            disks.retain(|disk| disk.takes_shards());
            let stored: u64 = disks.iter().map(|disk| disk.shard_bytes).sum();
            let fill = stored as f64 / disks.iter().map(|disk| disk.capacity_bytes()).sum::<u64>().max(1) as f64;
            disks
                .iter()
                .map(|disk| ((fill * disk.capacity_bytes() as f64) as u64).saturating_sub(disk.shard_bytes))
                .sum()
        })
    }

    pub(super) fn rebalance(&self, pass: &mut Pass) -> Result<bool> {
        let wanted = std::mem::take(&mut self.survey.lock().wants_rebalance);
        if wanted {
            self.edit_ledger(|ledger| ledger.rebalancing = true)?;
        }
        if !self.ledger().rebalancing || self.is_paused() || !self.is_surveyed() {
            return Ok(false);
        }
        let stripes = self.store.state().stripes(pass.next..StripeId::END, STRIPES_AT_ONCE)?;
        if stripes.is_empty() {
            if !std::mem::take(pass).progressed {
                self.store.commit()?;
                let _no_new_disk = self.reshaping.lock();
                if self.is_surveyed() {
                    self.edit_ledger(|ledger| ledger.rebalancing = false)?;
                }
            }
            return Ok(true);
        }
        let mut map = self.store.map();
        let (mut moves, mut after) = (Vec::new(), pass.next);
        for stripe in stripes {
            after = StripeId(stripe.id.0 + 1);
            if let Some(target) = best_move(&mut map, &stripe) {
                let bytes = stripe.shard_bytes();
                moves.push((Rewrite { stripe, lacking: Columns::default(), targets: vec![target] }, bytes));
            }
            if moves.len() == MOVES_AT_ONCE {
                break;
            }
        }
        let moved = Mutex::new(false);
        let count = self.run_shift(Crew::of(HANDS), &moves, |rewrite| {
            if self.store.rewrite(rewrite).is_ok_and(|written| !written.is_empty()) {
                *moved.lock() = true;
                self.resurvey(Bucket::of(rewrite.stripe.id));
            }
        });
        pass.progressed |= moved.into_inner();
        pass.next = moves.get(count).map_or(after, |(rewrite, _)| rewrite.stripe.id);
        Ok(true)
    }
}
