//! A pool as its user meets it, through real mounts. Runs as root, or with `fusermount3`.

#[path = "../common/mod.rs"]
mod common;
