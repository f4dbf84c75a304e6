//! How many [blanks](super::Blanks) would pay now? Pure: it does no I/O.
//!
//! They save seeks and write each byte twice. That is a loss behind a slow link, or on a filesystem
//! that overwrites nothing in place. So they are timed against the seals before them.

use std::time::Duration;

/// A small stripe that is sealed sooner than this has not waited for seeks.
const SLOW_SEAL: Duration = Duration::from_millis(15);
/// A streak ends with a pause of this length.
const PAUSE: Duration = Duration::from_secs(1);
const SHORTEST_STREAK: u32 = 2;
/// A commit waits for it, and has five seconds in all.
pub const LONGEST_MAKING: Duration = Duration::from_secs(1);
const FEWEST_IN_SET: u64 = 4;
pub const MOST_IN_SET: u64 = 16;
const REST_AFTER_LOSS: Duration = Duration::from_secs(60);

/// The writing of one small stripe's shards.
#[derive(Clone, Copy)]
pub struct Seal {
    pub started: Duration,
    pub ended: Duration,
    pub shard_bytes: u64,
    /// It made some, or went over them.
    pub had_blanks: bool,
}

/// The times that small stripes have lately taken.
#[derive(Default)]
pub struct Payoff {
    /// Small stripes that have followed each other without a pause, and when the last was sealed.
    streak: u32,
    sealed_at: Duration,
    /// The quickest of them that had no blanks.
    plain: Option<Duration>,
    /// Of the last, seeks and all.
    bytes_per_second: f64,
    /// What the present blanks and their stripes have taken, and what those stripes would have without.
    spent: Duration,
    spared: Duration,
    resting_until: Duration,
}

impl Payoff {
    pub fn has_paused(&self, now: Duration) -> bool {
        now >= self.sealed_at + PAUSE
    }

    /// How many blanks of this length to make, if any.
    pub fn count_to_make(&self, now: Duration, blank_bytes: u64) -> u64 {
        let is_slow = self.plain.is_some_and(|plain| plain >= SLOW_SEAL);
        let is_likely = is_slow && self.streak >= SHORTEST_STREAK && !self.has_paused(now) && now >= self.resting_until;
        let count = (self.bytes_per_second * LONGEST_MAKING.as_secs_f64() / blank_bytes as f64) as u64;
        if is_likely && count >= FEWEST_IN_SET { count.min(MOST_IN_SET) } else { 0 }
    }

    pub fn note(&mut self, seal: Seal) {
        let took = seal.ended.saturating_sub(seal.started);
        if seal.had_blanks {
            self.spent += took;
            self.spared += self.plain.unwrap_or_default();
        } else if self.has_paused(seal.started) {
            (self.streak, self.plain) = (0, Some(took));
        } else {
            self.plain = Some(self.plain.map_or(took, |plain| plain.min(took)));
        }
        self.bytes_per_second = seal.shard_bytes as f64 / took.as_secs_f64();
        (self.streak, self.sealed_at) = (self.streak.saturating_add(1), seal.ended);
    }

    /// The present blanks are used up, or given up.
    pub fn settle(&mut self, now: Duration) {
        if std::mem::take(&mut self.spent) > std::mem::take(&mut self.spared) {
            self.rest(now);
        }
    }

    pub fn rest(&mut self, now: Duration) {
        self.resting_until = now + REST_AFTER_LOSS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 stripes have blanks, and the longest seal. All times are in milliseconds.
    fn run(seek: u64, transfer: u64, pause: u64) -> (u32, u64) {
        const BYTES: u64 = 500_000;
        let (mut payoff, mut now, mut left, mut count, mut longest) = (Payoff::default(), Duration::ZERO, 0, 0, 0);
        for _ in 0..1000 {
            let (had_blanks, took) = if left > 0 {
                left -= 1;
                (true, seek + transfer)
            } else {
                payoff.settle(now);
                left = payoff.count_to_make(now, BYTES);
                (left > 0, 3 * seek + (1 + left) * transfer)
            };
            let ended = now + Duration::from_millis(took);
            payoff.note(Seal { started: now, ended, shard_bytes: BYTES, had_blanks });
            (now, count, longest) =
                (ended + Duration::from_millis(pause), count + u32::from(had_blanks), longest.max(took));
        }
        (count, longest)
    }

    #[test]
    fn disks_that_seek_get_blanks_from_the_third_stripe_on() {
        assert_eq!(run(8, 3, 10), (998, 3 * 8 + 17 * 3));
    }

    #[test]
    fn fast_disks_and_slow_writers_get_none() {
        assert_eq!(run(1, 1, 10).0, 0);
        assert_eq!(run(8, 3, 2000).0, 0);
    }

    #[test]
    fn where_they_lose_they_are_tried_once_a_minute() {
        // The stripes take 110 seconds in all, and each try is one that makes ten blanks and ten over them.
        assert_eq!(run(8, 70, 10).0, 22);
    }

    #[test]
    fn a_steady_link_however_slow_is_asked_for_at_most_a_second_of_zeros() {
        for transfer in (1..2000).step_by(7) {
            assert!(run(8, transfer, 10).1 <= 3 * 8 + transfer + 1000, "{transfer}");
        }
    }
}
