//! Blank drives for a [`Machine`], under the names that the manual uses.

use std::fs::File;

use crate::machine::Machine;

/// Loop devices, which the kernel frees once they are neither held here nor mounted.
pub struct Drives {
    _held: Vec<File>,
}

impl Drives {
    /// Each name becomes a link in /dev.
    pub fn attach(machine: &Machine, names: &str) -> Drives {
        machine.add_loop_devices();
        let attach = |name| {
            machine.sh(&format!(
                "truncate -s 400M /run/test/{name}.img
                 ln -s $(losetup --find --show /run/test/{name}.img) /dev/{name}"
            ));
            let held = File::open(format!("/dev/{name}")).unwrap();
            machine.sh(&format!("losetup --detach /dev/{name}"));
            held
        };
        let _held = names.split(' ').map(attach).collect();
        // A search by UUID must not open the devices of other tests.
        machine.sh("find /dev -type b | grep -vxFf <(find /dev -type l -printf '%l\\n') | xargs rm");
        Drives { _held }
    }
}
