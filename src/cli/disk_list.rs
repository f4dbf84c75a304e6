//! Disks as users name them: paths, globs, and lists of those joined by colons.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// Absolute paths and globs. They are kept unexpanded because disks may yet appear.
pub struct DiskList(Vec<Disk>);

struct Disk {
    path: PathBuf,
    /// `path` as a glob, if what the user wrote has wildcards.
    pattern: Option<String>,
}

impl DiskList {
    /// An argument that names something is taken as it is; any other is split at colons.
    pub fn from_arguments(arguments: &[PathBuf]) -> io::Result<DiskList> {
        let pieces = arguments.iter().flat_map(|argument| {
            if argument.exists() {
                vec![argument.clone()]
            } else {
                split_at_colons(argument)
            }
        });
        DiskList::new(Path::new("."), pieces)
    }

    /// Relative paths start from `base`.
    pub fn new(base: &Path, paths: impl IntoIterator<Item = PathBuf>) -> io::Result<DiskList> {
        let disk = |written: PathBuf| {
            let base = if written.is_absolute() {
                "/".into()
            } else {
                std::path::absolute(base)?
            };
            // Collecting components drops trailing slashes.
            let written: PathBuf = written.components().collect();
            let wild = written
                .to_str()
                .filter(|text| text.contains(['*', '?', '[']));
            let pattern = wild.zip(base.to_str()).map(|(wild, base)| {
                Path::new(&glob::Pattern::escape(base))
                    .join(wild)
                    .to_string_lossy()
                    .into_owned()
            });
            Ok(Disk {
                path: base.join(written).components().collect(),
                pattern,
            })
        };
        paths
            .into_iter()
            .map(disk)
            .collect::<io::Result<_>>()
            .map(DiskList)
    }

    /// The paths as written, wildcards and all.
    pub fn unexpanded(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().map(|disk| disk.path.as_path())
    }

    /// As in a shell, a glob that matches no directory stands for itself.
    pub fn expand(&self) -> Vec<PathBuf> {
        self.0.iter().flat_map(Disk::expand).collect()
    }
}

impl Disk {
    fn expand(&self) -> Vec<PathBuf> {
        let pattern = self.pattern.as_ref().filter(|_| !self.path.exists());
        let matches = pattern
            .and_then(|pattern| glob::glob(pattern).ok())
            .into_iter()
            .flatten();
        let directories: Vec<_> = matches.flatten().filter(|path| path.is_dir()).collect();
        if directories.is_empty() {
            vec![self.path.clone()]
        } else {
            directories
        }
    }
}

/// `\:` is a colon that belongs to a name.
fn split_at_colons(list: &Path) -> Vec<PathBuf> {
    let mut pieces: Vec<Vec<u8>> = Vec::new();
    for piece in list.as_os_str().as_bytes().split(|&byte| byte == b':') {
        match pieces.last_mut() {
            Some(last) if last.ends_with(b"\\") => {
                last.pop();
                last.push(b':');
                last.extend(piece);
            }
            _ => pieces.push(piece.to_vec()),
        }
    }
    pieces.retain(|piece| !piece.is_empty());
    pieces
        .into_iter()
        .map(|piece| OsString::from_vec(piece).into())
        .collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn lists_and_globs_expand_to_directories() {
        let root = tempfile::tempdir().unwrap();
        let at = |name: &str| root.path().join(name);
        for name in ["d1", "d2", "a:b", "x[1]", "x1"] {
            fs::create_dir(at(name)).unwrap();
        }
        fs::write(at("d3.img"), "").unwrap();
        let expand = |text: &str| {
            let list = text.replace('@', root.path().to_str().unwrap());
            DiskList::from_arguments(&[list.into()]).unwrap().expand()
        };
        assert_eq!(expand("@/d*/"), [at("d1"), at("d2")]);
        assert_eq!(
            expand("@/d2/:@/gone::@/a\\:b:"),
            [at("d2"), at("gone"), at("a:b")]
        );
        assert_eq!(expand("@/a:b"), [at("a:b")]);
        assert_eq!(expand("@/x[1]:@/none*"), [at("x[1]"), at("none*")]);
    }

    #[test]
    fn the_base_of_a_relative_glob_is_no_pattern() {
        let root = tempfile::tempdir().unwrap();
        let base = root.path().join("[old]");
        fs::create_dir_all(base.join("d1")).unwrap();
        assert_eq!(
            DiskList::new(&base, ["d?".into()]).unwrap().expand(),
            [base.join("d1")]
        );
    }
}
