//! How commands reach a pool: through its daemon while it is mounted, or else by opening its disks.

pub mod job;
mod offline;
mod online;
pub mod search;
pub mod slips;

pub use job::{Goal, JobArgs};
pub use offline::OfflineArgs;
pub use online::{Mounted, PoolArg};
