//! Reading what users write: flags, lists of disks, mount options, pool files, sizes and times.

mod code;
mod compression;
mod disk_list;
mod mount_options;
mod pool_file;
mod units;

pub use code::CodeArgs;
pub use compression::parse_compression;
pub use disk_list::{DiskList, ask_each, is_disk_number};
pub use mount_options::{MountOptions, asks_for_remount};
pub use pool_file::PoolFile;
pub use units::{parse_size, parse_time};
