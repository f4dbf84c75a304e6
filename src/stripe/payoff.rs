//! Would [blanks](super::Blanks) pay now? Pure: it does no I/O.
//!
//! They save seeks and write each byte twice. That is a loss behind a slow link, or on a filesystem
//! that overwrites nothing in place. So they are timed against the seals before them.

use std::time::Duration;

/// A small stripe that is sealed sooner than this has not waited for seeks.
const SLOW_SEAL: Duration = Duration::from_millis(15);
/// A streak ends with a pause of this length.
const PAUSE: Duration = Duration::from_secs(1);
const SHORTEST_STREAK: u32 = 2;
const REST_AFTER_LOSS: Duration = Duration::from_secs(60);

/// The times that small stripes have lately taken.
#[derive(Default)]
pub struct Payoff {
    /// Small stripes that have followed each other without a pause, and when the last was sealed.
    streak: u32,
    sealed_at: Duration,
    /// The quickest of them that had no blanks.
    plain: Option<Duration>,
    /// What the present blanks and their stripes have taken, and what those stripes would have without.
    spent: Duration,
    spared: Duration,
    resting_until: Duration,
}

impl Payoff {
    pub fn has_paused(&self, now: Duration) -> bool {
        now >= self.sealed_at + PAUSE
    }

    pub fn is_likely(&self, now: Duration) -> bool {
        let is_slow = self.plain.is_some_and(|plain| plain >= SLOW_SEAL);
        is_slow && self.streak >= SHORTEST_STREAK && !self.has_paused(now) && now >= self.resting_until
    }

    /// For a small stripe. The time includes any that went into making blanks.
    pub fn note_seal(&mut self, started: Duration, now: Duration, had_blanks: bool) {
        let took = now.saturating_sub(started);
        if had_blanks {
            self.spent += took;
            self.spared += self.plain.unwrap_or_default();
        } else if self.has_paused(started) {
            (self.streak, self.plain) = (0, Some(took));
        } else {
            self.plain = Some(self.plain.map_or(took, |plain| plain.min(took)));
        }
        (self.streak, self.sealed_at) = (self.streak.saturating_add(1), now);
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

    /// How many of 1,000 stripes get blanks, if a set of ten takes `making` milliseconds.
    fn with_blanks(plain: u64, making: u64, overwriting: u64, pause: u64) -> u32 {
        let (mut payoff, mut now, mut left, mut count) = (Payoff::default(), Duration::ZERO, 0, 0);
        for _ in 0..1000 {
            let started = now;
            if left == 0 {
                payoff.settle(now);
                if payoff.is_likely(now) {
                    (left, now) = (10, now + Duration::from_millis(making));
                }
            }
            let has_blanks = left > 0;
            now += Duration::from_millis(if has_blanks { overwriting } else { plain });
            payoff.note_seal(started, now, has_blanks);
            (left, count) = (left - u32::from(has_blanks), count + u32::from(has_blanks));
            now += Duration::from_millis(pause);
        }
        count
    }

    #[test]
    fn disks_that_seek_get_blanks_from_the_third_stripe_on() {
        assert_eq!(with_blanks(27, 50, 11, 10), 998);
    }

    #[test]
    fn fast_disks_and_slow_writers_get_none() {
        assert_eq!(with_blanks(3, 5, 1, 10), 0);
        assert_eq!(with_blanks(27, 50, 11, 2000), 0);
    }

    #[test]
    fn where_they_lose_they_are_tried_once_a_minute() {
        // The stripes take 110 seconds in all.
        assert_eq!(with_blanks(100, 900, 84, 10), 20);
    }
}
