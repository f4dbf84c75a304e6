//! Everything that commands print goes through here: colour only on a terminal that wants it, and
//! no panic when the reader has gone.

mod progress;
pub mod units;

use std::fmt::{Arguments, Display};
use std::io::{self, ErrorKind, Write};
use std::sync::OnceLock;

use anstyle::{AnsiColor, Style};

pub use progress::{Amount, Progress};
pub use units::{count, format_time};

pub use crate::size::format_size;

pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const WORRYING: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

static WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// `println!` for commands.
macro_rules! say {
    () => { $crate::cli::output::line(format_args!("")) };
    ($($argument:tt)*) => { $crate::cli::output::line(format_args!($($argument)*)) };
}
pub(crate) use say;

/// A closed pipe does not stop a command: it still has work to finish or to clean up.
pub fn line(text: Arguments) {
    if let Err(error) = writeln!(anstream::stdout(), "{text}")
        && error.kind() != ErrorKind::BrokenPipe
    {
        let _ = WRITE_ERROR.set(error);
    }
}

/// Why some output was lost, as on a full disk.
pub fn write_error() -> Option<&'static io::Error> {
    WRITE_ERROR.get()
}

/// A line on standard error, where a failure to write has nowhere to be reported.
pub fn note(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{text}");
}

pub fn warn(text: impl Display) {
    note(format_args!("{WORRYING}warning:{WORRYING:#} {text}"));
}

pub fn error(text: impl Display) {
    note(format_args!("{BAD}error:{BAD:#} {text}"));
}

/// Prints rows in columns. Cells may hold colours.
pub fn table(rows: &[Vec<String>]) {
    let width = |cell: &String| anstream::adapter::strip_str(cell).to_string().chars().count();
    let widest = |column| rows.iter().filter_map(|row| row.get(column)).map(width).max();
    let widths: Vec<usize> = (0..).map_while(widest).collect();
    for row in rows {
        let cells = row.iter().zip(&widths);
        let text: String =
            cells.map(|(cell, widest)| format!("{cell}{}", " ".repeat(widest - width(cell) + 2))).collect();
        say!("{}", text.trim_end());
    }
}
