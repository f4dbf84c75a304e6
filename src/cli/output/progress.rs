//! Progress on standard error: a bar on a terminal, occasional plain lines elsewhere.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::{format_size, format_time, note};

const BAR_CELLS: usize = 20;
const REDRAW_PAUSE: Duration = Duration::from_millis(100);
/// Any sooner, the pace would say little.
const WARM_UP: Duration = Duration::from_secs(1);
const LINE_PAUSE: Duration = Duration::from_secs(10);

/// How far some work has come.
#[derive(Clone, Copy)]
pub struct Amount {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

impl Amount {
    fn fraction(self) -> f64 {
        (self.done_bytes as f64 / self.total_bytes.max(1) as f64).min(1.0)
    }

    /// `45 %, 1.8 GiB of 4.0 GiB, 3 minutes left`
    pub fn describe(self) -> String {
        let percent = (self.fraction() * 100.0) as u32;
        let (done, total) = (format_size(self.done_bytes), format_size(self.total_bytes));
        let left = self.seconds_left.map(|seconds| format!(", {} left", format_time(seconds)));
        format!("{percent} %, {done} of {total}{}", left.unwrap_or_default())
    }
}

/// A progress bar, which erases itself when dropped.
pub struct Progress {
    on_terminal: bool,
    started: Instant,
    last_shown: Option<Instant>,
}

impl Progress {
    pub fn new() -> Progress {
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Progress { on_terminal: io::stderr().is_terminal() && !is_dumb, started: Instant::now(), last_shown: None }
    }

    /// For work in this process, whose time left follows from its pace so far.
    pub fn advance(&mut self, label: &str, done_bytes: u64, total_bytes: u64) {
        if self.started.elapsed() < WARM_UP {
            return;
        }
        let left = u128::from(total_bytes.saturating_sub(done_bytes));
        let millis = (left * self.started.elapsed().as_millis()).checked_div(done_bytes.into());
        let amount = Amount { done_bytes, total_bytes, seconds_left: millis.map(|millis| (millis / 1000) as u64) };
        self.show(label, amount);
    }

    pub fn show(&mut self, label: &str, amount: Amount) {
        let pause = if self.on_terminal { REDRAW_PAUSE } else { LINE_PAUSE };
        if self.last_shown.is_some_and(|shown| shown.elapsed() < pause) {
            return;
        }
        self.last_shown = Some(Instant::now());
        if self.on_terminal {
            let filled = "#".repeat((amount.fraction() * BAR_CELLS as f64) as usize);
            redraw(&format!("{label} [{filled:-<BAR_CELLS$}] {}", amount.describe()));
        } else {
            note(format_args!("{label}: {}", amount.describe()));
        }
    }

    /// Makes way for another line.
    pub fn erase(&self) {
        if self.on_terminal {
            redraw("");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.erase();
    }
}

/// Cuts or pads to the terminal's width, since a line that wraps cannot be drawn over.
fn redraw(line: &str) {
    let columns = rustix::termios::tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col);
    let width = if columns == 0 { 79 } else { usize::from(columns) - 1 };
    let _ = io::stderr().write_all(format!("\r{line:width$.width$}\r").as_bytes());
}
