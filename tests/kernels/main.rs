//! The tests that need a kernel of their own, because they start its NFS server.
//!
//! Run with `tests/kernels/run kernels`.

#[path = "../common/mod.rs"]
mod common;

mod nfs;
mod servers;
