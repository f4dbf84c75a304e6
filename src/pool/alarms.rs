//! Deciding when a warning or stalled work is news. Pure: it does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::status::{Change, Event, Status, Topic};
use super::warnings::Fill;
use crate::text::json_word;

/// A disk's further errors are told when they have grown tenfold, or after this long.
const ERRORS_AGAIN_AFTER: Duration = Duration::from_secs(3600);
/// Work that is blocked off and on is told of once, until it has run freely for this long.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// What has been told.
#[derive(Default)]
pub struct Alarms {
    /// Each disk's count of new errors, and when that was told.
    errors: BTreeMap<u16, (u64, Duration)>,
    /// The warnings that last until the owner acts.
    standing: BTreeSet<String>,
    fill: Fill,
    /// When each sentence about stalled work, or about a slow or full disk, last held.
    stalls: BTreeMap<String, Duration>,
}

impl Alarms {
    pub fn news(&mut self, status: &Status, now: Duration) -> Vec<Event> {
        let warned = |topic, id: &u16| status.warnings.iter().any(|w| (w.topic, w.disk) == (topic, Some(*id)));
        self.errors.retain(|id, _| warned(Topic::Errors, id));
        self.standing.retain(|message| status.warnings.iter().any(|warning| warning.message == *message));
        self.stalls.retain(|_, held| now < *held + FORGOTTEN_AFTER);
        let fill = Fill::of(&status.space);
        if fill == Fill::Roomy {
            self.fill = fill;
        }

        let mut events = Vec::new();
        let mut tell = |topic, path, message| {
            events.push(Event { change: Change::Alert { topic, path, is_trouble: true }, message });
        };
        for warning in &status.warnings {
            let disk = status.disks.iter().find(|disk| Some(disk.id) == warning.disk);
            let is_news = match (warning.topic, disk) {
                (Topic::Errors, Some(disk)) => self.are_errors_news(disk.id, disk.new_errors.total(), now),
                (Topic::Smart, _) => self.standing.insert(warning.message.clone()),
                // The announcer tells of it once, whether or not it is a warning.
                (Topic::Domain, _) => false,
                (Topic::Space, _) => self.is_fill_news(fill),
                _ => self.stalls.insert(warning.message.clone(), now).is_none(),
            };
            if is_news {
                tell(warning.topic, disk.map(|disk| disk.path.clone()), warning.message.clone());
            }
        }
        let blocked = status.jobs.iter().filter_map(|job| {
            job.blocked.as_ref().map(|reason| format!("the {} cannot go on: {reason}", json_word(job.kind)))
        });
        let failing = status.failing_work.iter().map(ToString::to_string);
        // A mount that was asked to write nothing holds all work up.
        for message in blocked.chain(failing).filter(|_| status.writable) {
            if self.stalls.insert(message.clone(), now).is_none() {
                tell(Topic::Blocked, None, message);
            }
        }
        events
    }

    fn are_errors_news(&mut self, disk: u16, count: u64, now: Duration) -> bool {
        let is_news = self.errors.get(&disk).is_none_or(|&(told, then)| {
            count < told || count / 10 >= told || count > told && now >= then + ERRORS_AGAIN_AFTER
        });
        if is_news {
            self.errors.insert(disk, (count, now));
        }
        is_news
    }

    fn is_fill_news(&mut self, fill: Fill) -> bool {
        let told = self.fill;
        self.fill = told.max(fill);
        fill > told
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_that_keeps_erring_is_told_of_seldom() {
        let mut alarms = Alarms::default();
        let seen = [(2, 0), (3, 1), (20, 2), (21, 3), (21, 3602), (21, 9000), (1, 9001)];
        let news = seen.map(|(count, at)| alarms.are_errors_news(0, count, Duration::from_secs(at)));
        assert_eq!(news, [true, false, true, false, true, false, true]);
    }

    #[test]
    fn space_that_wavers_is_told_of_only_as_it_gets_worse() {
        let mut alarms = Alarms::default();
        let news = [Fill::Low, Fill::Low, Fill::Full, Fill::Low, Fill::Full].map(|fill| alarms.is_fill_news(fill));
        assert_eq!(news, [true, false, true, false, false]);
    }
}
