//! Which drive a directory lies on, as its sticker has it. Only what the kernel and udev remember is read.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::text::escape;

const MAX_NAME_BYTES: usize = 80;
/// A page of SCSI's vital product data starts with its kind and length.
const VPD_HEADER_BYTES: usize = 4;

/// Each name is empty if it is not known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drive {
    model: Vec<u8>,
    serial: Vec<u8>,
}

/// What a drive thinks of its own health.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Smart {
    Passed,
    Failing,
    /// Its only complaint is its temperature, which passes with better cooling.
    Hot,
    /// `smartctl` cannot ask it.
    Unknown,
}

impl Drive {
    /// `device` is a whole device's folder in sysfs.
    pub fn at(device: &Path) -> Drive {
        Drive::read(device, Path::new("/run/udev/data"))
    }

    fn read(device: &Path, udev: &Path) -> Drive {
        let tidy = |bytes: &[u8]| {
            let name = bytes.split(|&byte| byte == 0).next()?.trim_ascii();
            (!name.is_empty()).then(|| name[name.len().saturating_sub(MAX_NAME_BYTES)..].to_vec())
        };
        let file = |name: &str| tidy(&fs::read(device.join(name)).ok()?);
        if let Some(image) = file("loop/backing_file") {
            return Drive { model: b"loop device".into(), serial: image };
        }
        // udev has asked the drive itself, where sysfs cuts a model short or names its USB bridge.
        let known = file("dev").and_then(|number| fs::read(udev.join(format!("b{}", escape(&number)))).ok());
        let lines = || known.iter().flat_map(|text| text.split(|&byte| byte == b'\n'));
        let property = |name: &[u8]| lines().find_map(|line| tidy(line.strip_prefix(name)?));
        let page = || tidy(fs::read(device.join("device/vpd_pg80")).ok()?.get(VPD_HEADER_BYTES..)?);
        let model = property(b"E:ID_MODEL=").or_else(|| file("device/model"));
        // For a SAS drive, udev's short serial is the World Wide Name, which is not the number on the sticker.
        let is_wwn = |short: &[u8]| property(b"E:ID_WWN=0x").is_some_and(|wwn| short.starts_with(&wwn));
        let short = || property(b"E:ID_SERIAL_SHORT=").filter(|short| !is_wwn(short));
        let serial = property(b"E:ID_SCSI_SERIAL=").or_else(short).or_else(|| file("device/serial")).or_else(page);
        Drive { model: model.unwrap_or_default(), serial: serial.or_else(|| file("serial")).unwrap_or_default() }
    }

    pub fn model(&self) -> Option<String> {
        shown(&self.model)
    }

    pub fn serial(&self) -> Option<String> {
        shown(&self.serial)
    }

    pub fn is_sound(&self) -> bool {
        self.model.len().max(self.serial.len()) <= MAX_NAME_BYTES
    }
}

fn shown(name: &[u8]) -> Option<String> {
    (!name.is_empty()).then(|| escape(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn udev_is_believed_before_sysfs() {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, bytes: &[u8]| fs::write(root.path().join(name), bytes).unwrap();
        let read = || {
            let drive = Drive::read(root.path(), root.path());
            [drive.model(), drive.serial()].map(Option::unwrap_or_default)
        };
        assert_eq!(read(), ["", ""]);
        fs::create_dir(root.path().join("device")).unwrap();
        write("dev", b"8:16\n");
        write("device/model", b"EXAMPLE 4000-68N \n");
        write("device/vpd_pg80", b"\0\x80\0\x0a   AB\x1b12\0\0");
        assert_eq!(read(), ["EXAMPLE 4000-68N", r"AB\x1b12"]);
        write("b8:16", b"E:ID_MODEL_ENC=x\nE:ID_MODEL=EXAMPLE_4000-68N32N0\nE:ID_SERIAL_SHORT=AB-1234\n");
        assert_eq!(read(), ["EXAMPLE_4000-68N32N0", "AB-1234"]);
        let sas = "E:ID_SERIAL_SHORT=5000c500a1b2c3d4\nE:ID_WWN=0x5000c500a1b2c3d4\n";
        write("b8:16", sas.as_bytes());
        assert_eq!(read()[1], r"AB\x1b12");
        write("b8:16", format!("{sas}E:ID_SCSI_SERIAL=ZA1B2C34\n").as_bytes());
        assert_eq!(read()[1], "ZA1B2C34");
    }
}
