//! Dividing time equally among the kinds of background work that have something to do.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Work;

/// Even a step that seems to take no time passes the turn on.
const LEAST_COST: Duration = Duration::from_micros(1);

/// How much more time each kind has had than the one that was last served.
#[derive(Default)]
pub struct Shares(BTreeMap<Work, Duration>);

impl Shares {
    /// The kind with the least goes first.
    pub fn lead(&self, work: Work) -> Duration {
        self.0.get(&work).copied().unwrap_or_default()
    }

    /// Those that were passed over had nothing to do, and save nothing up by that.
    pub fn charge(&mut self, work: Work, cost: Duration) {
        let lead = self.lead(work);
        self.0.values_mut().for_each(|other| *other = other.saturating_sub(lead));
        self.0.insert(work, cost.max(LEAST_COST));
    }

    /// For when the costs were reckoned under another limit.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_kinds_get_equal_time_and_an_idle_one_saves_none_up() {
        let (mut shares, mut spent) = (Shares::default(), [0; 3]);
        let kinds = [(0, Work::Clean, 10), (1, Work::Scrub, 1), (2, Work::Recode, 5)];
        for (busy, expected) in [(&kinds[..2], [300, 300, 0]), (&kinds[..], [500, 500, 200])] {
            for _ in 0..busy.iter().map(|kind| 600 / busy.len() as u64 / kind.2).sum() {
                let &(at, work, seconds) = busy.iter().min_by_key(|kind| shares.lead(kind.1)).unwrap();
                shares.charge(work, Duration::from_secs(seconds));
                spent[at] += seconds;
            }
            assert_eq!(spent, expected);
        }
    }
}
