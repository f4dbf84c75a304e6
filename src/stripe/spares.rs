//! Spare room: each stripe names the disks that keep room for a shard of it, so that it can always be healed.

use super::{DiskSpace, SpaceMap, Stripe};
use crate::code::Code;
use crate::disk::DiskId;
use crate::disk::label::Role;

impl SpaceMap {
    /// The disks of a group that stay.
    pub(super) fn seats(&self, code: &Code, group: usize) -> impl Iterator<Item = &DiskSpace> {
        self.group(code, group).filter(|disk| disk.role == Role::Active)
    }

    /// As many of `spare` as a stripe leaves disks in the group.
    pub(super) fn spares_wanted(&self, code: &Code, group: usize, spare: usize) -> usize {
        spare.min(self.seats(code, group).count().saturating_sub(code.columns() / code.groups()))
    }

    fn spares_in(&self, stripe: &Stripe, group: usize, spare: usize) -> (Vec<DiskId>, usize) {
        let (layout, wanted) = (&stripe.layout, self.spares_wanted(&stripe.code, group, spare));
        let others = self.seats(&stripe.code, group).map(DiskSpace::id).filter(|id| !layout.disks.contains(id));
        let held: Vec<_> = others.filter(|id| layout.spares.contains(id)).take(wanted).collect();
        let lacking = wanted - held.len();
        (held, lacking)
    }

    /// Those of its spares that are of use, and how many more it should have.
    pub fn spares_held(&self, stripe: &Stripe, spare: usize) -> (Vec<DiskId>, usize) {
        let groups: Vec<_> = (0..stripe.code.groups()).map(|group| self.spares_in(stripe, group, spare)).collect();
        let is_held = |id: &DiskId| groups.iter().any(|(held, _)| held.contains(id));
        (stripe.layout.spares.iter().copied().filter(is_held).collect(), groups.iter().map(|group| group.1).sum())
    }

    /// All the spares that it should have, if there is room. That room then counts as taken.
    pub fn find_spares(&mut self, stripe: &Stripe, spare: usize) -> Option<Vec<DiskId>> {
        let (bytes, mut spares) = (stripe.shard_bytes(), Vec::new());
        for group in 0..stripe.code.groups() {
            let (held, lacking) = self.spares_in(stripe, group, spare);
            spares.extend(held);
            for _ in 0..lacking {
                let is_free = |id| !stripe.layout.disks.contains(&id) && !spares.contains(&id);
                let others = self.seats(&stripe.code, group).filter(|disk| is_free(disk.id()));
                let roomy = others.filter(|disk| disk.account.room_bytes >= bytes + disk.account.cleaner_bytes());
                let id = roomy.max_by_key(|disk| disk.user_room_bytes())?.id();
                self.0.iter_mut().filter(|disk| disk.id() == id).for_each(|disk| disk.account.room_bytes -= bytes);
                spares.push(id);
            }
        }
        Some(spares)
    }
}
