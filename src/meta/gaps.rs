//! Ranges of keys that were found to be all deleted, so that the next scan need not step through them.
//!
//! Without them, deleting n neighbours with a scan after each would take n² steps until the next checkpoint.

use std::ops::RangeInclusive;

use parking_lot::Mutex;

use super::cursor::Direction;
use super::key::Key;

/// Shorter ranges are stepped through, which takes no lock.
const SHORTEST: usize = if cfg!(test) { 2 } else { 16 };
const MOST_GAPS: usize = 4;

/// The last few long ranges in which no key has a value.
#[derive(Default)]
pub struct Gaps(Mutex<Vec<RangeInclusive<Key>>>);

/// The deleted keys that a scan has met in a row.
#[derive(Default)]
pub struct Streak {
    count: usize,
    first: Key,
    last: Key,
}

fn holds(gap: &RangeInclusive<Key>, key: &[u8]) -> bool {
    (&gap.start()[..]..=&gap.end()[..]).contains(&key)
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
        let gap = gaps.iter().find(|gap| holds(gap, key))?;
        Some(if direction == Direction::Forward { gap.end() } else { gap.start() })
            .filter(|end| &end[..] != key)
            .cloned()
    }

    /// Ends a streak, and remembers it if it was long and no page of it was passed over.
    pub fn end(&self, streak: &mut Streak, is_whole: bool) {
        if std::mem::take(&mut streak.count) >= SHORTEST && is_whole {
            let gap = streak.first.clone().min(streak.last.clone())..=streak.first.clone().max(streak.last.clone());
            let mut gaps = self.0.lock();
            gaps.retain(|old| old.end() < gap.start() || gap.end() < old.start());
            gaps.truncate(MOST_GAPS - 1);
            gaps.insert(0, gap);
        }
    }

    /// Call it before a key gets a value.
    pub fn fill(&mut self, key: &[u8]) {
        self.0.get_mut().retain(|gap| !holds(gap, key));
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
    }
}
