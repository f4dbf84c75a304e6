//! The program under the names by which mount(8), umount(8) and systemd call it.

pub mod boot_order;
pub mod mount_helpers;
