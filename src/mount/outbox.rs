//! The alerts that `on_change` has yet to deliver, and the rule for which to try next. Nothing here waits or runs
//! anything.
//!
//! The oldest alert is tried again with exponential back-off, and the others wait behind it, so that they arrive in
//! order after an outage. But a command may also fail for one alert only. So after each failure of the oldest, one
//! alert that has waited [`HOLD_LIMIT`] is tried out of turn. If that is delivered, the command works, and each older
//! alert gets one last try.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::hook::Facts;

pub const CAPACITY: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// The longest that an alert waits behind a failing one before it is first tried.
const HOLD_LIMIT: Duration = Duration::from_secs(30);
/// An alert of this age is dropped at its next failure.
pub const LIFETIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct AlertId(u64);

/// One alert on its way.
#[derive(Clone)]
pub struct Alert {
    id: AlertId,
    pub message: String,
    pub facts: Facts,
    raised: Instant,
    pub failures: u32,
    /// A later alert has been delivered.
    is_overtaken: bool,
}

/// What the delivering thread is to do.
pub enum Step {
    /// Run the command, and then call [`Outbox::delivered`] or [`Outbox::failed`].
    Try(Alert),
    WaitUntil(Instant),
    Idle,
}

/// Why an alert is given up after a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GivenUp {
    Overtaken,
    Expired,
    Closing,
}

/// A bounded queue of alerts, oldest first.
#[derive(Default)]
pub struct Outbox {
    waiting: VecDeque<Alert>,
    raised_count: u64,
    /// The alert for which the command is running.
    running: Option<AlertId>,
    /// The last pause and its end, for as long as the command fails.
    back_off: Option<(Duration, Instant)>,
    /// The oldest alert has just failed, so the next try may be out of turn.
    may_overtake: bool,
    is_closing: bool,
}

impl Outbox {
    /// Returns the alert that had to make room. That is the oldest, since the newest describes the present.
    pub fn push(&mut self, message: String, facts: Facts, now: Instant) -> Option<Alert> {
        self.raised_count += 1;
        let id = AlertId(self.raised_count);
        self.waiting.push_back(Alert { id, message, facts, raised: now, failures: 0, is_overtaken: false });
        let oldest = self.waiting.iter().position(|alert| Some(alert.id) != self.running)?;
        if self.waiting.len() > CAPACITY { self.waiting.remove(oldest) } else { None }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn next_step(&mut self, now: Instant) -> Step {
        let may_overtake = std::mem::take(&mut self.may_overtake);
        let Some(oldest) = self.waiting.front() else { return Step::Idle };
        let later = || self.waiting.iter().skip(1);
        let overdue = later().filter(|alert| may_overtake && now >= alert.raised + HOLD_LIMIT);
        let first_untried = later().find(|alert| alert.failures == 0).map(|alert| alert.raised + HOLD_LIMIT);
        let retry_at = self.back_off.map(|(_, end)| first_untried.map_or(end, |overdue_at| overdue_at.min(end)));
        let alert = match (overdue.min_by_key(|alert| alert.failures), retry_at) {
            (Some(alert), _) => alert,
            (None, Some(time)) if now < time => return Step::WaitUntil(time),
            (None, _) => oldest,
        };
        self.running = Some(alert.id);
        Step::Try(alert.clone())
    }

    /// The command has succeeded for the alert of the last [`Step::Try`].
    pub fn delivered(&mut self) {
        if let Some(place) = self.take_running() {
            self.waiting.remove(place);
            self.waiting.range_mut(..place).for_each(|older| older.is_overtaken = true);
        }
        self.retry_now();
    }

    /// The command has failed for the alert of the last [`Step::Try`]. Tells if that alert is now dropped.
    pub fn failed(&mut self, now: Instant) -> Option<GivenUp> {
        let place = self.take_running()?;
        let alert = &mut self.waiting[place];
        alert.failures = alert.failures.saturating_add(1);
        let reasons = [
            (self.is_closing, GivenUp::Closing),
            (alert.is_overtaken, GivenUp::Overtaken),
            (now >= alert.raised + LIFETIME, GivenUp::Expired),
        ];
        let given_up = reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason));
        if given_up.is_some() {
            self.waiting.remove(place);
            self.retry_now();
        } else if place == 0 {
            let pause = self.back_off.map_or(FIRST_PAUSE, |(last, _)| (last * 2).min(LONGEST_PAUSE));
            (self.back_off, self.may_overtake) = (Some((pause, now + pause)), true);
        }
        given_up
    }

    fn take_running(&mut self) -> Option<usize> {
        let id = self.running.take()?;
        self.waiting.iter().position(|alert| alert.id == id)
    }

    /// Ends the back-off.
    pub fn retry_now(&mut self) {
        (self.back_off, self.may_overtake) = (None, false);
    }

    /// From now on each alert gets one more try, in order and without a pause.
    pub fn close(&mut self) {
        self.is_closing = true;
        self.retry_now();
    }

    /// Removes all alerts, including the one for which the command is running.
    pub fn take_all(&mut self) -> VecDeque<Alert> {
        std::mem::take(&mut self.waiting)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Raises alerts named 0, 1, 2... at these seconds, and runs until none is left. `works` is given an alert's number
    /// and the second. Returns each try's alert, second and outcome.
    fn simulate(raised: &[u64], works: impl Fn(usize, u64) -> bool) -> Vec<(usize, u64, Result<(), Option<GivenUp>>)> {
        let (start, mut outbox, mut tries) = (Instant::now(), Outbox::default(), Vec::new());
        let (mut second, mut coming) = (0, raised.iter().enumerate().peekable());
        loop {
            let now = start + Duration::from_secs(second);
            while let Some((number, _)) = coming.next_if(|(_, at)| **at <= second) {
                assert!(outbox.push(number.to_string(), Facts::new(), now).is_none());
            }
            match outbox.next_step(now) {
                Step::Try(alert) => {
                    let number = alert.message.parse().unwrap();
                    let outcome = works(number, second).then(|| outbox.delivered()).ok_or_else(|| outbox.failed(now));
                    tries.push((number, second, outcome));
                }
                Step::Idle if coming.peek().is_none() => return tries,
                Step::Idle | Step::WaitUntil(_) => second += 1,
            }
        }
    }

    #[test]
    fn after_an_outage_of_any_length_all_alerts_arrive_once_and_in_order() {
        for outage in [0, 5, 29, 30, 31, 100, 5000, 80_000] {
            let tries = simulate(&[0, 0, 3, 40, 4000], |_, second| second >= outage);
            let delivered: Vec<usize> = tries.iter().filter(|tried| tried.2.is_ok()).map(|tried| tried.0).collect();
            assert_eq!(delivered, [0, 1, 2, 3, 4], "outage of {outage} s");
        }
    }

    #[test]
    fn the_pause_doubles_up_to_its_limit_and_an_alert_is_given_up_after_a_day() {
        let tries = simulate(&[0], |_, _| false);
        let pauses: Vec<u64> = tries.windows(2).map(|pair| pair[1].1 - pair[0].1).collect();
        assert_eq!(pauses[..12], [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600]);
        assert!(matches!(tries.last(), Some((0, 86_400..87_000, Err(Some(GivenUp::Expired))))));
    }

    #[test]
    fn alerts_that_always_fail_hold_up_a_later_one_only_briefly() {
        let tries = simulate(&[0, 10, 20, 5000], |number, _| number == 3);
        let dropped = |number| (number, 5030, Err(Some(GivenUp::Overtaken)));
        assert_eq!(tries[tries.len() - 4..], [(3, 5030, Ok(())), dropped(0), dropped(1), dropped(2)]);
    }

    #[test]
    fn an_alert_that_always_fails_does_not_hold_up_the_others_after_an_outage() {
        let tries = simulate(&[0, 0, 0], |number, second| number != 0 && second >= 5000);
        assert_eq!(tries.iter().filter(|(_, second, outcome)| outcome.is_ok() && *second <= 5600).count(), 2);
    }

    #[test]
    fn a_full_outbox_drops_the_oldest_alert_that_is_not_being_tried() {
        let (now, mut outbox) = (Instant::now(), Outbox::default());
        outbox.push("running".into(), Facts::new(), now);
        assert!(matches!(outbox.next_step(now), Step::Try(_)));
        let dropped = (0..=CAPACITY).filter_map(|number| outbox.push(number.to_string(), Facts::new(), now));
        assert_eq!(dropped.map(|alert| alert.message).collect::<Vec<_>>(), ["0", "1"]);
        assert_eq!(outbox.len(), CAPACITY);
    }
}
