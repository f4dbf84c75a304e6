//! plyfs on a Linux server: packages, fstab, systemd, syslog, other users, Samba and sshfs.
//!
//! Run as root with `cargo test --test system`. It needs the Debian packages that `.ci/run` lists. Each test
//! has a [`machine::Machine`] of its own, so the real one stays as it is.

#[path = "../common/mod.rs"]
mod common;

mod browser;
mod cockpit;
mod drives;
mod fstab;
mod helpers;
mod machine;
mod manual;
mod network;
mod package;
mod previous_versions;
mod recipes;
mod remount;
mod servers;
mod service;
mod snapshots;
mod strangers;
mod syncfs;
mod two_machines;
mod users;
