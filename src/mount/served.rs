//! Keeping a command with one daemon, however often it connects.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use super::control::{Client, ControlError};
use super::socket::DaemonSocket;
use crate::mount_table::MountEntry;

/// A mount, and the daemon that served it at the first connection.
///
/// The mount table cannot show that one pool has taken the place of another: the new mount can
/// have the same point, device number and mount id. So only the first connection looks for the
/// daemon, and the later ones go to the same socket.
pub struct ServedMount {
    entry: MountEntry,
    daemon: OnceLock<Arc<DaemonSocket>>,
}

impl ServedMount {
    pub fn new(entry: MountEntry) -> ServedMount {
        ServedMount { entry, daemon: OnceLock::new() }
    }

    /// Fails with [`ControlError::MountGone`] if the daemon of an earlier call no longer serves this mount.
    pub fn connect(&self) -> Result<Client, ControlError> {
        if let Some(daemon) = self.daemon.get() {
            return Client::reconnect(daemon, &self.entry);
        }
        let client = Client::connect(&self.entry)?;
        self.daemon.get_or_init(|| Arc::clone(&client.socket));
        Ok(client)
    }
}

impl Deref for ServedMount {
    type Target = MountEntry;

    fn deref(&self) -> &MountEntry {
        &self.entry
    }
}
