//! Everything that commands print goes through here: colour only on a terminal that wants it, and
//! no panic when the reader has gone. Lines are fitted to a terminal; a pipe gets them whole, for `grep`.

mod layout;
mod progress;
pub mod units;

use std::fmt::{Arguments, Display};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

pub use crate::text::count;
pub use progress::{Amount, Progress};
pub use units::format_time;

pub use crate::size::format_size;

pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const WORRYING: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

const USUAL_WIDTH: usize = 80;

static WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// `println!` for commands.
macro_rules! say {
    () => { $crate::cli::output::line(format_args!("")) };
    ($($argument:tt)*) => { $crate::cli::output::line(format_args!($($argument)*)) };
}
pub(crate) use say;

fn width_of(stream: impl AsFd) -> usize {
    match rustix::termios::tcgetwinsize(stream).map(|size| size.ws_col) {
        Ok(0) => USUAL_WIDTH,
        Ok(columns) => columns.into(),
        Err(_) => usize::MAX,
    }
}

/// Text of several lines, such as JSON, is laid out already.
fn fit(text: impl Display, width: usize) -> String {
    let text = text.to_string();
    let sentence = text.trim_matches('\n');
    if sentence.contains('\n') { text } else { text.replacen(sentence, &layout::wrap(sentence, width, 2), 1) }
}

pub fn line(text: Arguments) {
    verbatim(fit(text, width_of(io::stdout())));
}

/// A line that is there to be copied. A closed pipe does not stop a command: it still has work to finish or to clean up.
pub fn verbatim(text: impl Display) {
    if let Err(error) = writeln!(anstream::stdout(), "{text}") {
        let _ = WRITE_ERROR.set(error);
    }
}

pub fn json(value: &impl Serialize) -> serde_json::Result<()> {
    serde_json::to_string_pretty(value).map(|text| say!("{text}"))
}

/// Whether further output would reach nobody.
pub fn is_unread() -> bool {
    WRITE_ERROR.get().is_some()
}

/// Why some output was lost, as on a full disk.
pub fn write_error() -> Option<&'static io::Error> {
    WRITE_ERROR.get().filter(|error| error.kind() != ErrorKind::BrokenPipe)
}

/// Asks on the terminal. Anything but a yes is a no.
pub fn confirm(question: &str) -> bool {
    let mut answer = String::new();
    let asked = write!(io::stdout(), "{question} [y/N] ").and_then(|()| io::stdout().flush());
    asked.and_then(|()| io::stdin().read_line(&mut answer)).is_ok()
        && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}

/// A line on standard error, where a failure to write has nowhere to be reported.
pub fn note(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{}", fit(text, width_of(io::stderr())));
}

pub fn warn(text: impl Display) {
    note(format_args!("{WORRYING}warning:{WORRYING:#} {text}"));
}

pub fn error(text: impl Display) {
    note(format_args!("{BAD}error:{BAD:#} {text}"));
}

/// Prints rows in columns. Cells may hold colours. With more than two columns, the first row is their heads.
pub fn table(rows: &[Vec<String>]) {
    layout::table(rows, width_of(io::stdout())).into_iter().for_each(verbatim);
}

pub fn table_under(heads: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    let heads = heads.iter().map(ToString::to_string).collect();
    table(&[heads].into_iter().chain(rows).collect::<Vec<_>>());
}
