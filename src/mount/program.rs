//! Noticing that the program was upgraded while its daemon goes on running.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::pool::status::{Topic, Warning};

/// The file from which this process was started.
pub struct Program(Option<PathBuf>);

pub fn outdated_daemon() -> Warning {
    Warning { topic: Topic::Version, disk: None, message: "the daemon is older than the installed program".into() }
}

impl Program {
    pub fn of_this_process() -> Program {
        Program(std::env::current_exe().ok())
    }

    /// A package keeps its files' times, so installing the same version again gives no warning.
    pub fn warning(&self) -> Option<Warning> {
        let version = |path: &Path| path.metadata().ok().map(|file| (file.len(), file.mtime()));
        (version(self.0.as_ref()?)? != version("/proc/self/exe".as_ref())?).then(outdated_daemon)
    }
}
