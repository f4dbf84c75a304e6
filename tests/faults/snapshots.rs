//! Snapshots on a full pool, and for other users.
