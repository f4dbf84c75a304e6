//! Ranges of keys that were found to be all deleted, so that the next scan need not step through them.
//!
//! Without them, deleting n neighbours with a scan after each would take n² steps until the next checkpoint.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use parking_lot::Mutex;

use super::cursor::Direction;
use super::key::Key;

/// Shorter ranges are stepped through, which takes no lock.
const SHORTEST: usize = if cfg!(test) { 2 } else { 16 };
const MOST_GAPS: usize = 1024;

/// Long ranges in which no key has a value: the last key of each, by its first. None overlap.
#[derive(Default)]
pub struct Gaps(Mutex<BTreeMap<Key, Key>>);

/// The deleted keys that a scan has met in a row.
#[derive(Default)]
pub struct Streak {
    count: usize,
    first: Key,
    last: Key,
}

/// The last gap that has a key from `first` to `last`.
fn overlapping<'a>(gaps: &'a BTreeMap<Key, Key>, first: &[u8], last: &[u8]) -> Option<(&'a Key, &'a Key)> {
    gaps.range::<[u8], _>((Unbounded, Included(last))).next_back().filter(|(_, end)| &end[..] >= first)
}

impl Gaps {
    /// Adds a deleted key to a streak. Returns a further one, if all up to that are known to be deleted too.
    pub fn pass(&self, streak: &mut Streak, key: &[u8], direction: Direction) -> Option<Key> {
        streak.count += 1;
        streak.last = key.into();
        if streak.count == 1 {
            streak.first = key.into();
        }
        let gaps = streak.count.is_multiple_of(SHORTEST).then(|| self.0.lock())?;
        let (start, end) = overlapping(&gaps, key, key)?;
        Some(if direction == Direction::Forward { end } else { start }).filter(|end| &end[..] != key).cloned()
    }

    /// Ends a streak, and remembers it if it was long and no page of it was passed over.
    pub fn end(&self, streak: &mut Streak, is_whole: bool) {
        if std::mem::take(&mut streak.count) >= SHORTEST && is_whole {
            let (start, end) = ((&streak.first).min(&streak.last), (&streak.first).max(&streak.last));
            let (mut gaps, mut start, mut end) = (self.0.lock(), start.clone(), end.clone());
            // A scan that began inside a gap has seen only part of it.
            while let Some((first, last)) = overlapping(&gaps, &start, &end).map(|it| (it.0.clone(), it.1.clone())) {
                gaps.remove(&first);
                (start, end) = (start.min(first), end.max(last));
            }
            if gaps.len() == MOST_GAPS {
                gaps.clear();
            }
            gaps.insert(start, end);
        }
    }

    /// Call it before a key gets a value.
    pub fn fill(&mut self, key: &[u8]) {
        let gaps = self.0.get_mut();
        if let Some(start) = overlapping(gaps, key, key).map(|(start, _)| start.clone()) {
            gaps.remove(&start);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_jumps_over_what_the_last_one_stepped_through_until_a_key_returns() {
        let (mut gaps, key) = (Gaps::default(), |number| Key::new(0).number(number));
        let scan = |gaps: &Gaps, numbers: &[u64], direction| {
            let mut streak = Streak::default();
            let jump = numbers.iter().find_map(|&number| gaps.pass(&mut streak, &key(number), direction));
            jump.is_none().then(|| gaps.end(&mut streak, true));
            jump
        };
        assert_eq!(scan(&gaps, &[3, 5, 7, 9], Direction::Forward), None);
        assert_eq!(scan(&gaps, &[3, 5], Direction::Forward), Some(key(9)));
        assert_eq!(scan(&gaps, &[11, 9], Direction::Backward), Some(key(3)));
        gaps.fill(&key(4));
        assert_eq!(scan(&gaps, &[11, 9], Direction::Backward), None);

        let starts = || (1..100).map(|index| index * 100);
        starts().for_each(|at| assert_eq!(scan(&gaps, &[at, at + 1, at + 2], Direction::Forward), None));
        starts().for_each(|at| assert_eq!(scan(&gaps, &[at, at + 1], Direction::Forward), Some(key(at + 2))));
    }
}
