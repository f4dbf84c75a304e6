//! How a pool's shards lie on its drives and servers, and the words for that.

use std::collections::BTreeMap;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::status::Status;
use crate::disk::label::Role;
use crate::disk::{Crowding, DiskId, DiskSet, Domain, Domains};
use crate::stripe::{Census, SpaceMap, Tiers};
use crate::upkeep::Surveyor;

/// Finds the worst crowding of any stripe, stored or yet to be written.
#[derive(new)]
pub struct Exposure {
    disks: Arc<DiskSet>,
    census: Arc<Census>,
    surveyor: Arc<Surveyor>,
    /// The disks' domains when the pool was last seen to be surveyed.
    #[new(default)]
    counted_with: Mutex<BTreeMap<DiskId, Domains>>,
}

impl Exposure {
    /// Also returns whether all stripes were counted. Until then, any of them may lie on the worst choice of disks.
    pub fn crowding(&self, map: &SpaceMap, tiers: &Tiers) -> (Crowding, bool) {
        let domains = self.disks.domains();
        let mut counted_with = self.counted_with.lock();
        if self.surveyor.is_surveyed() {
            counted_with.clone_from(&domains);
        }
        let is_counted = *counted_with == domains;
        let holders = map.0.iter().filter(|disk| disk.shard_bytes > 0 && disk.role != Role::Metadata);
        let mut worst =
            if is_counted { self.census.worst() } else { self.disks.crowding(holders.map(|disk| disk.id())) };
        worst.include(&self.disks.crowding(map.best_spread(tiers.widest())));
        (worst, is_counted)
    }

    pub fn drives_at_best(&self, map: &SpaceMap, tiers: &Tiers) -> usize {
        drives_at_best(&self.disks, map, tiers)
    }

    /// The word for what fails together in this pool.
    pub fn noun(&self) -> &'static str {
        let domains = self.disks.domains();
        let has = |is_server| {
            domains.values().flat_map(|all| all.iter()).any(|it| matches!(it, Domain::Server(_)) == is_server)
        };
        match (has(true), has(false)) {
            (true, true) => "drive or server",
            (true, false) => "server",
            (false, _) => "drive",
        }
    }
}

/// How many whole drives or servers may fail if every stripe is spread as well as these disks allow.
pub fn drives_at_best(disks: &DiskSet, map: &SpaceMap, tiers: &Tiers) -> usize {
    disks.crowding(map.best_spread(tiers.widest())).domains_within(tiers.widest().parity())
}

/// One sentence for each set of more than `most` disks that share a domain. It takes each disk's path and the names of
/// its domains.
pub fn describe_sharing<'a>(disks: impl Iterator<Item = (&'a str, &'a [String])>, most: usize) -> Vec<String> {
    let mut members: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    disks.for_each(|(path, domains)| domains.iter().for_each(|name| members.entry(name).or_default().push(path)));
    let mut names: BTreeMap<Vec<&str>, Vec<&str>> = BTreeMap::new();
    for (name, paths) in members.into_iter().filter(|(_, paths)| paths.len() > most) {
        names.entry(paths).or_default().push(name);
    }
    let sentence = |(paths, names): (Vec<&str>, Vec<&str>)| {
        let what = if names[0].starts_with("server ") { "machine" } else { "device" };
        format!("{} share one {what} ({})", paths.join(", "), names.join(", "))
    };
    names.into_iter().map(sentence).collect()
}

impl Status {
    /// `, but only 1 server`, if fewer drives or servers may fail than disks. Otherwise it is empty.
    pub fn drives_clause(&self) -> String {
        let noun = &self.drive_noun;
        match self.can_lose_drives.filter(|&drives| drives < self.can_lose) {
            None => String::new(),
            Some(..=0) => format!(", but no whole {noun}"),
            Some(1) => format!(", but only 1 {noun}"),
            Some(drives) => format!(", but only {drives} {}s", noun.replace(" or", "s or")),
        }
    }

    /// Whether all disks are folders of one filesystem, as in a trial. Their owner knows that they fail together.
    pub fn is_on_one_filesystem(&self) -> bool {
        let mut places =
            self.disks.iter().filter(|disk| !disk.domains.is_empty()).map(|disk| (&disk.device, &disk.domains));
        places.next().is_some_and(|first| places.all(|place| place == first))
    }

    /// The sentences of [`describe_sharing`] for the disks that are present and stay.
    pub fn sharing(&self) -> Vec<String> {
        let staying = self.disks.iter().filter(|disk| !disk.state.is_ill() && !disk.leaving);
        describe_sharing(staying.map(|disk| (&*disk.path, &*disk.domains)), 1)
    }

    /// The same for the domains with more than `most` of the disks that hold shards.
    pub fn sharing_beyond(&self, most: usize) -> Vec<String> {
        let holders = self.disks.iter().filter(|disk| !disk.state.is_ill() && !disk.leaving && !disk.metadata_only);
        describe_sharing(holders.map(|disk| (&*disk.path, &*disk.domains)), most)
    }
}
