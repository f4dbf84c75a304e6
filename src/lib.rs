//! plyfs: one directory over several disks, protected by a layered regenerating code.

mod cli;
pub mod code;
mod disk;
mod fs;
mod gf;
mod local_time;
mod meta;
mod mount;
mod mount_table;
mod pool;
#[cfg(test)]
mod sim;
mod size;
mod stripe;
mod text;
mod upkeep;

#[doc(hidden)]
pub use cli::run as run_command_line;
