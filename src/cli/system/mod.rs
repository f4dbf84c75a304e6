//! The program under the names by which mount(8), umount(8) and systemd call it.

pub mod boot_order;
mod links;
pub mod mount_helpers;
