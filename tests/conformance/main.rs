//! The tests of filesystem behaviour that need root or outside programs; `.ci/run` lists those.
//!
//! Run with `cargo test --test conformance`. `PLYFS_LONG=1` asks for the sizes too slow for CI.

#[path = "../common/mod.rs"]
mod common;

mod flags;
mod handles;
mod idmapped;
mod killed;
mod large;
mod mixed;
mod permissions;
mod programs;
mod space;
mod suites;
mod without_root;
