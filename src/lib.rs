//! plyfs: one directory over several disks, protected by a layered regenerating code.

pub mod code;
mod gf;
mod mounts;
mod text;
