//! Faults and changes of shape, through the real binary, on ext4 on loop devices.
//!
//! It needs root and xfsprogs, so plain `cargo test` leaves it out. Most tests spend their time
//! waiting, so run several at once: `cargo test --test faults -- --test-threads 6`.
//! `PLYFS_LONG=1` asks for the full number of crashes.

#[path = "../common/mod.rs"]
mod common;

mod bed;
mod disk;
mod load;

mod absences;
mod arguments;
mod asleep;
mod crashes;
mod damage;
mod devices;
mod families;
mod hangs;
mod jobs;
mod privacy;
mod reports;
mod reshape;
mod scrub;
mod traffic;
