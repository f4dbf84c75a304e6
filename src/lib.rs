//! plyfs: one directory over several disks, protected by a layered regenerating code.

mod cli;
pub mod code;
mod gf;
mod mounts;
mod text;

#[doc(hidden)]
pub use cli::run as run_command_line;
