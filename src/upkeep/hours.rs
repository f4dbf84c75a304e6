//! The part of the day to which scheduled scrubs are kept.

use std::fmt;
use std::str::FromStr;

const DAY_MINUTES: u16 = 24 * 60;

/// From one minute of the day up to another, perhaps over midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hours {
    from: u16,
    until: u16,
}

impl Hours {
    pub fn contain(self, minute_of_day: u16) -> bool {
        let after_start = |minute| (minute + DAY_MINUTES - self.from) % DAY_MINUTES;
        after_start(minute_of_day) < after_start(self.until)
    }
}

impl FromStr for Hours {
    type Err = String;

    fn from_str(text: &str) -> Result<Hours, String> {
        let minute = |time: &str| {
            let (hour, minute) = time.trim().split_once(':').unwrap_or((time.trim(), "00"));
            let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok().filter(|&m| m < 60)?);
            Some(u16::from(hour) * 60 + u16::from(minute)).filter(|&at| at <= DAY_MINUTES).map(|at| at % DAY_MINUTES)
        };
        match text.split_once(['-', '–']).and_then(|(from, until)| minute(from).zip(minute(until))) {
            Some((from, until)) if from != until => Ok(Hours { from, until }),
            Some(_) => Err(format!("{text:?} ends when it starts; leave the option out to scrub at any hour")),
            None => Err(format!("{text:?} is not a part of the day; write one like 1-6 or 22:30-06:00")),
        }
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02}:{:02}-{:02}:{:02}", self.from / 60, self.from % 60, self.until / 60, self.until % 60)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_span_midnight() {
        let within = |text: &str| [0, 359, 360, 1349, 1350, 1439].map(|at| text.parse::<Hours>().unwrap().contain(at));
        assert_eq!(within("22:30-6"), [true, true, false, false, true, true]);
        assert_eq!(within("06 - 24"), [false, false, true, true, true, true]);
        for text in ["", "6", "6-6", "0-24", "1-25", "1:60-2", "1am-6am", "1-2-3"] {
            assert!(text.parse::<Hours>().is_err(), "{text}");
        }
    }
}
