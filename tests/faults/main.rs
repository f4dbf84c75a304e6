//! Faults and changes of shape, through the real binary, on loop devices.
//!
//! It needs root and the packages in `.ci/run`, so plain `cargo test` leaves it out. Most tests spend their time
//! waiting, so run several at once: `cargo test --test faults -- --test-threads 6`.
//! `PLYFS_LONG=1` asks for the full number of crashes.

#[path = "../common/mod.rs"]
mod common;

mod bed;
mod disk;
mod load;
mod shim;

mod absences;
mod advice;
mod arguments;
mod asleep;
mod blameless;
mod blinks;
mod comfort;
mod crashes;
mod damage;
mod devices;
mod domains;
mod families;
mod hangs;
mod jobs;
mod labels;
mod metadata_disks;
mod neighbours;
mod operations;
mod privacy;
mod reports;
mod reshape;
mod room;
mod scrub;
mod sectors;
mod slow;
mod smart;
mod snapshots;
mod traffic;
