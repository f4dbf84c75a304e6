//! Looking at the same names in the private folder again and again, without waking the disk.
//!
//! A name that exists is pinned. One that does not cannot be, but it is still absent for as long
//! as the folder's time is the same.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use super::{BackingDir, Host, Stat};

/// A folder's time is this coarse on some filesystems.
const TIME_GRAIN: Duration = Duration::from_secs(2);
const MAX_ABSENT: usize = 4096;

/// Whether a folder's time, as seen at some moment of `look`, will differ after any later change.
pub fn is_telling(modified: Duration, look: RangeInclusive<SystemTime>) -> bool {
    let [start, end] = [look.start(), look.end()].map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default());
    modified < start.saturating_sub(TIME_GRAIN) || modified > end + TIME_GRAIN
}

/// Watches the names in one folder.
pub struct Lookout {
    host: Arc<dyn Host>,
    folder: String,
    absent: Mutex<Absent>,
}

/// Names that the folder lacked while it had this time.
#[derive(Default)]
struct Absent {
    modified: Duration,
    names: BTreeSet<String>,
}

impl Lookout {
    pub fn new(host: Arc<dyn Host>, folder: &str) -> Lookout {
        Lookout { host, folder: folder.to_owned(), absent: Mutex::default() }
    }

    pub fn stat(&self, dir: &dyn BackingDir, name: &str) -> io::Result<Stat> {
        let start = self.host.wall_clock();
        let modified = dir.pin(&self.folder)?.modified;
        let mut absent = self.absent.lock();
        if absent.modified != modified {
            *absent = Absent { modified, names: BTreeSet::new() };
        } else if absent.names.contains(name) {
            return Err(ErrorKind::NotFound.into());
        }
        drop(absent);
        let found = dir.pin(&format!("{}/{name}", self.folder));
        let is_absent = found.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        if is_absent && is_telling(modified, start..=self.host.wall_clock()) {
            let mut absent = self.absent.lock();
            if absent.modified == modified && absent.names.len() < MAX_ABSENT {
                absent.names.insert(name.to_owned());
            }
        }
        found
    }

    /// For names that plyfs makes itself. A network filesystem may show the folder's new time late.
    pub fn expect_new_names(&self) {
        *self.absent.lock() = Absent::default();
    }
}
