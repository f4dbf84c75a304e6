//! The kernel's table of mounts. Nothing here touches a mounted filesystem, so it answers even
//! when one hangs.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::mount::MountFlags;

/// One line of `/proc/self/mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub point: PathBuf,
    /// The directory of the filesystem that shows there: not `/` for a bind mount or a subvolume.
    pub root: PathBuf,
    /// What is mounted, such as `/dev/sdb1`.
    pub source: OsString,
    pub fs_type: String,
    /// Major and minor number.
    pub device: (u32, u32),
    /// The mount's options and then the filesystem's, separated by commas.
    pub options: String,
}

impl MountEntry {
    pub fn flags(&self) -> MountFlags {
        let flag = |name| match name {
            "ro" => MountFlags::RDONLY,
            "nosuid" => MountFlags::NOSUID,
            "nodev" => MountFlags::NODEV,
            "noexec" => MountFlags::NOEXEC,
            "noatime" => MountFlags::NOATIME,
            "nosymfollow" => MountFlags::NOSYMFOLLOW,
            "sync" => MountFlags::SYNCHRONOUS,
            _ => MountFlags::empty(),
        };
        self.options.split(',').map(flag).collect()
    }

    /// Whether the filesystem itself is read-only, rather than just this view of it.
    pub fn is_read_only(&self) -> bool {
        self.options.rsplit(',').find(|&option| option == "ro" || option == "rw") == Some("ro")
    }

    /// Whether the table still shows this device at this point, even if another mount covers it.
    ///
    /// That alone does not prove that it is the same filesystem, because the kernel gives a free
    /// device number to the next mount at once. It reuses mount ids in the same way.
    pub fn is_still_listed(&self) -> io::Result<bool> {
        let is_same = |now: &MountEntry| {
            (now.device, &now.point, &now.fs_type, now.owner())
                == (self.device, &self.point, &self.fs_type, self.owner())
        };
        Ok(all()?.iter().any(is_same))
    }

    /// Whether it shows the filesystem's root, and not a directory within it.
    pub fn is_whole(&self) -> bool {
        self.root == Path::new("/")
    }

    /// The user who mounted it, if it is a FUSE mount.
    pub fn owner(&self) -> Option<u32> {
        let value = self.options.split(',').find_map(|option| option.strip_prefix("user_id="));
        value?.parse().ok()
    }
}

/// Every mount that this process sees, oldest first.
pub fn all() -> io::Result<Vec<MountEntry>> {
    of_process(Path::new("/proc/self"))
}

/// The same for the process that has this directory in `/proc`.
pub fn of_process(process: &Path) -> io::Result<Vec<MountEntry>> {
    Ok(parse(&std::fs::read(process.join("mountinfo"))?))
}

/// The mount that holds `canonical`, a path without symlinks or `..`.
pub fn containing(canonical: &Path) -> io::Result<MountEntry> {
    holder(all()?, canonical).ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "no mount holds this path"))
}

/// The fields of a line in fstab that say where and how it mounts.
pub struct FstabLine {
    pub point: PathBuf,
    pub fs_type: OsString,
    pub options: OsString,
}

/// The lines in the text of an fstab file.
pub fn fstab_lines(fstab: &[u8]) -> Vec<FstabLine> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.next().filter(|source| !source.starts_with(b"#"))?;
        let point = Path::new(&unescape(fields.next()?)).components().collect();
        let [fs_type, options] = [fields.next(), fields.next()].map(|field| unescape(field.unwrap_or_default()));
        Some(FstabLine { point, fs_type, options })
    };
    fstab.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The mount points in the text of an fstab file.
pub fn fstab_points(fstab: &[u8]) -> Vec<PathBuf> {
    fstab_lines(fstab).into_iter().map(|line| line.point).collect()
}

/// The mount points in the text of util-linux's utab.
pub fn utab_points(utab: &[u8]) -> Vec<PathBuf> {
    utab.split(u8::is_ascii_whitespace)
        .filter_map(|field| Some(unescape(field.strip_prefix(b"TARGET=")?).into()))
        .collect()
}

/// The deepest mount above `path`; of several at one place, the newest.
fn holder(entries: Vec<MountEntry>, path: &Path) -> Option<MountEntry> {
    entries
        .into_iter()
        .filter(|entry| path.starts_with(&entry.point))
        .max_by_key(|entry| entry.point.components().count())
}

fn parse(table: &[u8]) -> Vec<MountEntry> {
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<MountEntry> {
    let mut fields = line.split(|&byte| byte == b' ');
    let (major, minor) = str::from_utf8(fields.nth(2)?).ok()?.split_once(':')?;
    let (root, point) = (fields.next()?, fields.next()?);
    let mount_options = String::from_utf8_lossy(fields.next()?);
    // Any number of optional fields ends with a lone dash.
    let mut fields = fields.skip_while(|field| *field != b"-").skip(1);
    let (fs_type, source, fs_options) = (fields.next()?, fields.next()?, fields.next()?);
    Some(MountEntry {
        point: unescape(point).into(),
        root: unescape(root).into(),
        source: unescape(source),
        fs_type: String::from_utf8_lossy(fs_type).into_owned(),
        device: (major.parse().ok()?, minor.parse().ok()?),
        options: format!("{mount_options},{}", String::from_utf8_lossy(fs_options)),
    })
}

/// The kernel writes a space, tab, newline or backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = b"\
20 1 8:1 / / rw,relatime shared:1 master:2 - ext4 /dev/sda1 rw
21 20 8:17 / /mnt/disk\\0401 ro - xfs /dev/sdb1 ro,noquota
22 21 0:40 / /mnt/disk\\0401 rw - tmpfs  rw
";

    #[test]
    fn fields_are_unescaped() {
        let expected = MountEntry {
            point: "/mnt/disk 1".into(),
            root: "/".into(),
            source: "/dev/sdb1".into(),
            fs_type: "xfs".into(),
            device: (8, 17),
            options: "ro,ro,noquota".into(),
        };
        assert_eq!(parse(TABLE)[1], expected);
    }

    #[test]
    fn a_read_only_view_is_no_read_only_filesystem() {
        let view = parse_line(b"23 20 0:41 / /view ro,nodev - fuse.plyfs plyfs rw,user_id=7").unwrap();
        assert_eq!(view.flags(), MountFlags::RDONLY | MountFlags::NODEV);
        assert_eq!((view.is_read_only(), view.owner()), (false, Some(7)));
    }

    #[test]
    fn the_deepest_and_newest_mount_holds_a_path() {
        let fs_type = |path| holder(parse(TABLE), Path::new(path)).unwrap().fs_type;
        assert_eq!(fs_type("/mnt/disk 1/pool"), "tmpfs");
        assert_eq!(fs_type("/mnt/disk 10"), "ext4");
    }
}
