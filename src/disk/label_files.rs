//! The files that hold a disk's label.
//!
//! Two lie at the top of the directory and are written in turn, so that a torn write leaves the
//! other standing. A copy in the private folder outlives an `rm *` there.

use std::io::{self, ErrorKind};

use parking_lot::Mutex;

use super::files::tolerate;
use super::label::{LABEL_STEP_BYTES, Label, LabelError};
use super::{BackingDir, Blame, Buffer, DiskFiles, Mode, Need, Stat};

pub const SLOTS: [&str; 2] = ["label-0", "label-1"];
pub const COPY: &str = "roster";

/// One disk's two labels, which are written in turn.
#[derive(Default)]
pub struct LabelFiles(Mutex<State>);

#[derive(Default)]
struct State {
    /// The older or damaged one.
    next_slot: usize,
    /// How each looked when last written.
    written: [Option<Stat>; 2],
}

impl LabelFiles {
    pub fn new(next_slot: usize) -> LabelFiles {
        LabelFiles(State { next_slot, written: [None; 2] }.into())
    }

    pub fn write(&self, files: &DiskFiles, bytes: &[u8]) -> io::Result<()> {
        // A directory that was emptied or unmounted meanwhile must not pass for a current disk.
        files.stat("")?;
        let next_slot = self.0.lock().next_slot;
        match self.write_slot(files, next_slot, bytes) {
            Err(error) if is_files_fault(&error) => self.write_slot(files, 1 - next_slot, bytes)?,
            other => other?,
        }
        match write_file(files, &files.path(COPY), &files.path(""), bytes) {
            Err(error) if is_files_fault(&error) || Blame::of(&error) == Blame::Full => Ok(()),
            other => other,
        }
    }

    fn write_slot(&self, files: &DiskFiles, slot: usize, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().written[slot] = None;
        write_file(files, SLOTS[slot], ".", bytes)?;
        let written = look(&**files.dir(), slot);
        let mut state = self.0.lock();
        state.written[slot] = written;
        state.next_slot = 1 - slot;
        Ok(())
    }

    /// Whether a label was deleted or changed since we wrote it. Needs no I/O while cached.
    pub fn are_disturbed(&self, dir: &dyn BackingDir) -> bool {
        (0..SLOTS.len()).any(|slot| {
            let before = self.0.lock().written[slot];
            before.is_some() && look(dir, slot) != before && self.0.lock().written[slot] == before
        })
    }
}

fn look(dir: &dyn BackingDir, slot: usize) -> Option<Stat> {
    // Some filesystems count a file's blocks only later.
    dir.stat(SLOTS[slot]).ok().map(|stat| Stat { allocated_bytes: 0, ..stat })
}

fn is_files_fault(error: &io::Error) -> bool {
    matches!(Blame::of(error), Blame::File | Blame::Process(super::Fault::Denied))
}

/// In place where possible, which needs no room on most filesystems.
fn write_file(files: &DiskFiles, path: &str, folder: &str, bytes: &[u8]) -> io::Result<()> {
    let dir = files.dir();
    let open = |mode| files.on_name(|| dir.open(path, mode));
    let created = std::cell::Cell::new(false);
    files.with_room(Need::Commit, || {
        let file = match open(Mode::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => open(Mode::Create).inspect(|_| created.set(true))?,
            other => other?,
        };
        file.write_at(0, bytes)?;
        file.sync()?;
        if created.get() { dir.sync_dir(folder) } else { Ok(()) }
    })
}

/// A killed process may have left the newer label unflushed, and the next write goes over the older.
pub fn flush(files: &DiskFiles) -> io::Result<()> {
    for path in [SLOTS[0], SLOTS[1], &files.path(COPY)] {
        match files.on_name(|| files.dir().open(path, Mode::Write)).and_then(|file| file.sync()) {
            Err(error) if is_files_fault(&error) => {}
            flushed => tolerate(ErrorKind::NotFound, flushed)?,
        }
    }
    Ok(())
}

pub fn read(dir: &dyn BackingDir, path: &str) -> io::Result<Result<Label, LabelError>> {
    let file = match dir.open(path, Mode::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Err(LabelError::Damaged)),
        other => other?,
    };
    let read = |len: usize| {
        let mut bytes = Buffer::new(len.next_multiple_of(LABEL_STEP_BYTES));
        let count = file.read_at(0, &mut bytes)?;
        bytes.truncate(count);
        io::Result::Ok(bytes)
    };
    let mut bytes = read(1)?;
    if let Some(len) = Label::claimed_bytes(&bytes).filter(|&len| len > bytes.len()) {
        bytes = read(len)?;
    }
    Ok(Label::from_bytes(&bytes))
}
