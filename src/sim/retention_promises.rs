//! The states of a pool that its schedule has promised to keep, worked out from the calendar and the counts alone.
//!
//! For each kind of period the owner may count on the last N different states that the pool had when one ended. When
//! the pool is short of space, only those from the last N periods are left.

use super::calendar::{Calendar, quarter_hours_after};
use crate::fs::{Period, Schedule};

/// Equal numbers stand for equal trees.
pub type StateNumber = usize;

/// One or more ends of periods in a row, between which nothing happened.
#[derive(Clone, Copy, Debug)]
struct Ending {
    /// `None` if nothing is promised, as when the schedule was off. It still counts as one of the N.
    state: Option<StateNumber>,
    /// The value of [`Promises::events`] at the time.
    events: u64,
    /// How many periods of its kind have ended since.
    age: u32,
}

#[derive(Default)]
pub struct Promises {
    /// For each kind of period, oldest first.
    endings: [Vec<Ending>; 5],
    events: u64,
}

pub fn count(mut schedule: Schedule, period: Period) -> u32 {
    *schedule.count_mut(period)
}

impl Promises {
    /// Notes something after which the next end of a period may take a snapshot of its own.
    pub fn note_event(&mut self) {
        self.events += 1;
    }

    /// Lets the time pass from `start` to `end`, with the pool in one state.
    pub fn pass(&mut self, calendar: &Calendar, (start, end): (u64, u64), schedule: Schedule, state: StateNumber) {
        for time in quarter_hours_after(start).take_while(|&time| time <= end) {
            let mut counts_apply = false;
            for period in calendar.ending_at(time) {
                let state = (!schedule.off && count(schedule, period) > 0).then_some(state);
                let endings = &mut self.endings[period as usize];
                endings.pop_if(|last| last.state == state && last.events == self.events);
                endings.iter_mut().for_each(|ending| ending.age += 1);
                endings.push(Ending { state, events: self.events, age: 0 });
                counts_apply |= state.is_some();
            }
            for (period, endings) in Period::ALL.into_iter().zip(&mut self.endings).filter(|_| counts_apply) {
                endings.drain(..endings.len().saturating_sub(count(schedule, period) as usize));
            }
        }
    }

    /// The owner has deleted the snapshot of this state.
    pub fn waive(&mut self, state: StateNumber) {
        for ending in self.endings.iter_mut().flatten() {
            ending.state.take_if(|promised| *promised == state);
        }
    }

    /// The pool is short of space.
    pub fn waive_outlived(&mut self, schedule: Schedule) {
        for (period, endings) in Period::ALL.into_iter().zip(&mut self.endings) {
            endings.iter_mut().filter(|it| it.age >= count(schedule, period)).for_each(|it| it.state = None);
        }
    }

    /// Each promised state, with the kind of period and how many of those have ended since.
    pub fn states(&self, schedule: Schedule) -> impl Iterator<Item = (StateNumber, Period, u32)> {
        Period::ALL.into_iter().zip(&self.endings).flat_map(move |(period, endings)| {
            let last = endings.iter().rev().take(count(schedule, period) as usize);
            last.filter_map(move |ending| Some((ending.state?, period, ending.age)))
        })
    }
}
