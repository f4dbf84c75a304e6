//! Time in which this process was running, by which disks are judged.
//!
//! A daemon that was stopped, swapped out or suspended finds all its calls overdue when it wakes,
//! and that is no disk's doing.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Whoever judges disks looks at least once a second, so a longer gap means that nobody could.
const LONGEST_GAP: Duration = Duration::from_millis(1250);

static CLOCK: Mutex<Clock> = Mutex::new(Clock { last_look: None, running: Duration::ZERO });

struct Clock {
    last_look: Option<Instant>,
    running: Duration,
}

impl Clock {
    fn look(&mut self, now: Instant) -> Duration {
        let gap = self.last_look.replace(now).map_or(Duration::ZERO, |last| now - last);
        self.running += gap.min(LONGEST_GAP);
        self.running
    }
}

pub fn now() -> Duration {
    CLOCK.lock().look(Instant::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_of_the_process_hardly_counts() {
        let (mut clock, start) = (Clock { last_look: None, running: Duration::ZERO }, Instant::now());
        let times = [0, 1, 2, 22, 23].map(|second| clock.look(start + Duration::from_secs(second)).as_millis());
        assert_eq!(times, [0, 1000, 2000, 3250, 4250]);
    }
}
