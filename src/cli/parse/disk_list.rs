//! Disks as users name them: paths, globs, and lists of those joined by colons.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use glob::Pattern;

use crate::text::show;

/// How long a glob waits for a disk that may be hung.
const PATIENCE: Duration = Duration::from_secs(2);
/// At each wildcard. A loop of symbolic links would multiply them without end.
const MOST_MATCHES: usize = 4096;

/// Absolute paths and globs. They are kept unexpanded because disks may yet appear.
pub struct DiskList(Vec<Entry>);

/// One path or glob.
struct Entry {
    path: PathBuf,
    /// How many of its first components the user did not write, and so are no patterns.
    base_len: usize,
}

impl DiskList {
    /// An argument that names something is taken as it is; any other is split at colons.
    pub fn from_arguments(arguments: &[PathBuf]) -> io::Result<DiskList> {
        let pieces = arguments.iter().flat_map(|argument| {
            if !argument.as_os_str().as_bytes().contains(&b':') || argument.exists() {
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
            let base = if written.is_absolute() { "/".into() } else { std::path::absolute(base)? };
            Ok(Entry {
                base_len: base.components().count(),
                // Collecting components drops trailing slashes.
                path: base.join(written).components().collect(),
            })
        };
        paths.into_iter().map(disk).collect::<io::Result<_>>().map(DiskList)
    }

    /// The paths as written, wildcards and all.
    pub fn unexpanded(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().map(|disk| disk.path.as_path())
    }

    /// As in a shell, a glob that matches no directory stands for itself.
    pub fn expand(&self) -> Result<Vec<PathBuf>, String> {
        self.0.iter().map(Entry::expand).collect::<Result<Vec<_>, _>>().map(|lists| lists.concat())
    }
}

impl Entry {
    /// Not `glob::glob`, which would never get past a hung disk.
    fn expand(&self) -> Result<Vec<PathBuf>, String> {
        let (mut found, mut is_wild) = (vec![PathBuf::new()], false);
        for (index, part) in self.path.iter().enumerate() {
            let wild = part.to_str().filter(|text| index >= self.base_len && text.contains(['*', '?', '[']));
            match wild.and_then(|text| Pattern::new(text).ok()) {
                Some(pattern) => {
                    let matches = ask_each(&found, PATIENCE, move |folder| matches_in(folder, &pattern));
                    (found, is_wild) = (matches.into_iter().flatten().flatten().take(MOST_MATCHES + 1).collect(), true);
                    if found.len() > MOST_MATCHES {
                        let glob = show(&self.path);
                        return Err(format!(
                            "{glob} matches over {MOST_MATCHES} paths; write a narrower glob, or list the disks"
                        ));
                    }
                }
                None => found.iter_mut().for_each(|path| path.push(part)),
            }
        }
        if is_wild {
            // One that does not answer is the pool's to judge.
            let mut answers = ask_each(&found, PATIENCE, Path::is_dir).into_iter();
            found.retain(|_| answers.next() != Some(Some(false)));
        }
        Ok(if found.is_empty() { vec![self.path.clone()] } else { found })
    }
}

/// Whether this could be the number that `status` shows for a disk.
pub fn is_disk_number(name: &Path) -> bool {
    name.to_str().is_some_and(|name| name.parse::<u16>().is_ok())
}

/// A name that looks like a pattern, such as `disk[1]`, stands for itself if it exists.
fn matches_in(folder: &Path, pattern: &Pattern) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<OsString> = entries.map(|entry| entry.file_name()).collect();
    if names.iter().any(|name| name == pattern.as_str()) {
        return vec![folder.join(pattern.as_str())];
    }
    let like_a_shell = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    names.retain(|name| pattern.matches_with(&name.to_string_lossy(), like_a_shell));
    names.sort();
    names.iter().map(|name| folder.join(name)).collect()
}

/// Asks about all paths at once. `None` is for one that has not answered in time.
pub fn ask_each<T: Send + 'static>(
    paths: &[PathBuf],
    patience: Duration,
    question: impl Fn(&Path) -> T + Clone + Send + 'static,
) -> Vec<Option<T>> {
    let ask = |path: &PathBuf| {
        let (sender, answer) = mpsc::channel();
        let (path, question) = (path.clone(), question.clone());
        let _ = thread::Builder::new().spawn(move || drop(sender.send(question(&path))));
        answer
    };
    let answers: Vec<_> = paths.iter().map(ask).collect();
    let deadline = Instant::now() + patience;
    let left = || deadline.saturating_duration_since(Instant::now());
    answers.iter().map(|answer| answer.recv_timeout(left()).ok()).collect()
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
    pieces.into_iter().map(|piece| OsString::from_vec(piece).into()).collect()
}

#[cfg(test)]
mod tests {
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
            DiskList::from_arguments(&[list.into()]).unwrap().expand().unwrap()
        };
        assert_eq!(expand("@/d*/"), [at("d1"), at("d2")]);
        assert_eq!(expand("@/d2/:@/gone::@/a\\:b:"), [at("d2"), at("gone"), at("a:b")]);
        assert_eq!(expand("@/a:b"), [at("a:b")]);
        assert_eq!(expand("@/x[1]:@/none*"), [at("x[1]"), at("none*")]);
    }

    #[test]
    fn the_base_of_a_relative_glob_is_no_pattern() {
        let root = tempfile::tempdir().unwrap();
        let base = root.path().join("[old]");
        fs::create_dir_all(base.join("d1")).unwrap();
        assert_eq!(DiskList::new(&base, ["d?".into()]).unwrap().expand().unwrap(), [base.join("d1")]);
    }
}
