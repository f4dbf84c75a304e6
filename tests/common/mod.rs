//! What the tests share: they drive the real `plyfs` binary through real mounts.
//!
//! A suite takes it in with `#[path = "../common/mod.rs"] mod common;`.

#![allow(dead_code, reason = "each suite uses a part")]

pub mod aio;
pub mod both;
pub mod clock;
pub mod command;
pub mod data;
pub mod lan;
pub mod outage;
pub mod pool;
pub mod snapshots;
pub mod sys;
pub mod tmpfs;
pub mod tree;
pub mod user;
pub mod wait;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

#[track_caller]
pub fn require_root() {
    assert!(is_root(), "this suite needs root");
}

/// Whether `PLYFS_LONG` asks for the sizes that are too slow for CI.
pub fn long_run() -> bool {
    std::env::var_os("PLYFS_LONG").is_some_and(|value| !value.is_empty() && value != "0")
}
