//! How fast a disk has lately been reading, and whether it lags far behind the others. Pure: it does no I/O.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

/// A disk is judged by this many reads.
const SAMPLES: usize = 8;
/// It lags once this many of them were slow, and until no more than [`SLOW_TO_RECOVER`] are.
const SLOW_TO_LAG: usize = 5;
const SLOW_TO_RECOVER: usize = 2;
/// A read is slow if it costs this many times what is usual on the other disks.
const SLOWER_BY: u32 = 5;
/// A sound hard disk stays far below this cost, so it does not lag even among SSDs.
const LEAST_SLOW_COST: Duration = Duration::from_millis(40);
/// A hard disk transfers about this much in the time of one seek.
const BYTES_PER_SEEK: f64 = (1 << 20) as f64;
/// A lagging disk gets one read this often while the pool is being read, to see whether it has recovered.
const TRIAL_EVERY: Duration = Duration::from_secs(1);

/// The recent calls of one disk. All times are the host's uptime.
#[derive(Default)]
pub struct Pace(Mutex<State>);

#[derive(Default)]
struct State {
    /// The time that each read took, divided by its size in seeks. The newest is last.
    costs: VecDeque<Duration>,
    last_answer: Duration,
    is_lagging: bool,
    next_trial: Duration,
}

impl Pace {
    /// Forgets all reads.
    pub fn restart(&self, now: Duration) {
        *self.0.lock() = State { last_answer: now, ..State::default() };
    }

    pub fn note_read(&self, started: Duration, now: Duration, bytes: usize) {
        let mut state = self.0.lock();
        // The time behind an earlier call is not this one's, or a busy disk would pass for a slow one.
        let took = now.saturating_sub(started.max(state.last_answer));
        state.last_answer = now;
        if state.costs.len() == SAMPLES {
            state.costs.pop_front();
        }
        state.costs.push_back(took.div_f64(1.0 + bytes as f64 / BYTES_PER_SEEK));
    }

    /// For a write, a flush or a read that failed.
    pub fn note_answer(&self, now: Duration) {
        self.0.lock().last_answer = now;
    }

    /// When the device last finished a read, a write or a flush.
    pub fn last_answer(&self) -> Duration {
        self.0.lock().last_answer
    }

    pub fn is_lagging(&self) -> bool {
        self.0.lock().is_lagging
    }

    /// Whether the disk lags and is due for a trial read, which the caller must then make.
    pub fn take_trial(&self, now: Duration) -> bool {
        let mut state = self.0.lock();
        let is_due = state.is_lagging && now >= state.next_trial;
        if is_due {
            state.next_trial = now + TRIAL_EVERY;
        }
        is_due
    }

    fn usual_cost(&self) -> Option<Duration> {
        lower_median(self.0.lock().costs.iter().copied().collect())
    }
}

fn lower_median(mut costs: Vec<Duration>) -> Option<Duration> {
    costs.sort_unstable();
    costs.get(costs.len().checked_sub(1)? / 2).copied()
}

/// Decides which of the disks lag. When more than half of them are slow, none does.
pub fn find_laggards(disks: &[&Pace]) {
    let usual = lower_median(disks.iter().filter_map(|disk| disk.usual_cost()).collect()).unwrap_or_default();
    let limit = LEAST_SLOW_COST.max(usual * SLOWER_BY);
    for disk in disks {
        let mut state = disk.0.lock();
        let slow = state.costs.iter().filter(|&&cost| cost > limit).count();
        state.is_lagging = if state.is_lagging { slow > SLOW_TO_RECOVER } else { slow >= SLOW_TO_LAG };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads of 4 KiB, one after the other, that take so many milliseconds.
    fn read(disk: &Pace, times: &[u64]) {
        for &time in times {
            let started = disk.last_answer();
            disk.note_read(started, started + Duration::from_millis(time), 4096);
        }
    }

    fn laggards(times: [&[u64]; 4]) -> [bool; 4] {
        let disks: [Pace; 4] = Default::default();
        disks.iter().zip(times).for_each(|(disk, times)| read(disk, times));
        find_laggards(&disks.each_ref());
        disks.each_ref().map(Pace::is_lagging)
    }

    #[test]
    fn only_a_disk_that_stays_far_behind_most_others_lags() {
        let (ssd, hard_disk, dying) = (&[0; 8][..], &[15; 8][..], &[200; 8][..]);
        assert_eq!(laggards([hard_disk, hard_disk, hard_disk, dying]), [false, false, false, true]);
        assert_eq!(laggards([ssd, ssd, ssd, hard_disk]), [false; 4]);
        assert_eq!(laggards([dying, dying, dying, hard_disk]), [false; 4]);
        assert_eq!(laggards([hard_disk, hard_disk, hard_disk, &[25_000, 15, 15, 900, 15]]), [false; 4]);
    }

    #[test]
    fn reads_that_queue_up_on_a_sound_disk_do_not_make_it_lag() {
        let (busy, idle) = (Pace::default(), Pace::default());
        (1..=8).for_each(|turn| busy.note_read(Duration::ZERO, Duration::from_millis(20 * turn), 4096));
        read(&idle, &[1; 8]);
        find_laggards(&[&busy, &idle]);
        assert!(!busy.is_lagging());
    }

    #[test]
    fn a_laggard_recovers_after_six_good_reads() {
        let (slow, sound) = (Pace::default(), Pace::default());
        read(&sound, &[10; 8]);
        let lags_after = |times: &[u64]| {
            read(&slow, times);
            find_laggards(&[&slow, &sound]);
            slow.is_lagging()
        };
        assert_eq!([&[200; 8][..], &[10; 5], &[10]].map(lags_after), [true, true, false]);
    }
}
