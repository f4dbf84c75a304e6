//! How many of a set of disks a few failed drives or servers would take. Pure: it does no I/O.

use std::collections::BTreeMap;

use super::{Domain, Domains};

/// For each number of failure domains from one up, the most disks that so many can take.
///
/// It describes the shards of one stripe or the copies of the metadata, or the worst of many such sets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Crowding(Vec<usize>);

impl Crowding {
    /// Takes each disk's domains. A disk whose domains are not known counts as a domain of its own.
    pub fn of(disks: &[Domains]) -> Crowding {
        let mut members: BTreeMap<&Domain, Vec<usize>> = BTreeMap::new();
        for (disk, domains) in disks.iter().enumerate() {
            domains.iter().for_each(|domain| members.entry(domain).or_default().push(disk));
        }
        // Two domains with the same disks, such as the halves of a mirror, take no more than one does.
        let mut sets: Vec<_> = members.into_values().collect();
        sets.sort();
        sets.dedup();
        let unknown = disks.iter().filter(|domains| domains.is_empty()).map(|_| 1);
        Crowding::of_counts(sets.iter().map(Vec::len).chain(unknown).collect())
    }

    /// Takes the number of disks in each domain.
    pub fn of_counts(mut counts: Vec<usize>) -> Crowding {
        counts.sort_unstable_by(|a, b| b.cmp(a));
        let add = |sum: &mut usize, count| {
            *sum += count;
            Some(*sum)
        };
        Crowding(counts.into_iter().scan(0, add).collect())
    }

    /// The most disks that so many domains can take.
    pub fn taken_by(&self, domains: usize) -> usize {
        self.0[..domains.min(self.0.len())].last().copied().unwrap_or(0)
    }

    /// How many domains may fail if that many disks may.
    pub fn domains_within(&self, disks: usize) -> usize {
        (1..=disks).take_while(|&domains| self.taken_by(domains) <= disks).count()
    }

    /// Becomes the worse of the two for each number of domains.
    pub fn include(&mut self, other: &Crowding) {
        let counts = 1..=self.0.len().max(other.0.len());
        self.0 = counts.map(|domains| self.taken_by(domains).max(other.taken_by(domains))).collect();
    }
}

/// Gives disks the same number if they share a domain, directly or through other disks.
pub fn number_clusters(disks: &[Domains]) -> Vec<usize> {
    let mut clusters: Vec<usize> = (0..disks.len()).collect();
    let mut first_disks: BTreeMap<&Domain, usize> = BTreeMap::new();
    for (disk, domains) in disks.iter().enumerate() {
        for domain in domains.iter() {
            let (kept, merged) = (clusters[*first_disks.entry(domain).or_insert(disk)], clusters[disk]);
            if kept != merged {
                clusters.iter_mut().filter(|cluster| **cluster == merged).for_each(|cluster| *cluster = kept);
            }
        }
    }
    clusters
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRIVES: u32 = 4;

    fn on_drives(bits: u32) -> Domains {
        (0..DRIVES).filter(|drive| bits >> drive & 1 == 1).map(|drive| Domain::Drive(drive.to_string())).collect()
    }

    #[test]
    fn the_drives_that_it_offers_never_take_more_disks_than_may_fail() {
        for layout in (0..1 << (4 * DRIVES)).step_by(7) {
            let disks = [0, 1, 2, 3].map(|disk| layout >> (disk * DRIVES) & 15);
            let crowding = Crowding::of(&disks.map(on_drives));
            for (failed, may_fail) in (0..1u32 << DRIVES).flat_map(|failed| (0..4).map(move |count| (failed, count))) {
                let taken = disks.iter().filter(|&&drives| drives & failed != 0).count();
                assert!(failed.count_ones() as usize > crowding.domains_within(may_fail) || taken <= may_fail);
            }
        }
    }

    #[test]
    fn it_offers_as_many_drives_as_the_layout_allows() {
        let offered =
            |disks: &[u32]| Crowding::of(&disks.iter().copied().map(on_drives).collect::<Vec<_>>()).domains_within(2);
        assert_eq!(
            [&[1, 2, 4, 8][..], &[1, 1, 2, 2], &[1, 1, 1, 2], &[3, 1, 2], &[3, 12, 0]].map(offered),
            [2, 1, 0, 1, 2]
        );
    }

    #[test]
    fn a_volume_over_two_drives_joins_their_disks() {
        assert_eq!(number_clusters(&[1, 2, 4, 0, 3, 0].map(on_drives)), [1, 1, 2, 3, 1, 5]);
    }
}
