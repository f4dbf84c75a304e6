//! Seeded test data.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use fastrand::Rng;

use super::{KIB, MIB};

pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Writes `bytes(seed, len)` without holding it all in memory, and without `fsync`.
#[track_caller]
pub fn write_file(path: &Path, seed: u64, len: usize) -> File {
    let mut file = File::create(path).unwrap();
    pieces(seed, len, |_, piece| file.write_all(piece).unwrap());
    file
}

/// Asserts that the file holds `bytes(seed, len)`.
#[track_caller]
pub fn check_file(path: &Path, seed: u64, len: usize) {
    let file = File::open(path).unwrap();
    assert_eq!(file.metadata().unwrap().len(), len as u64, "size of {path:?}");
    let mut found = vec![0; len.min(MIB)];
    pieces(seed, len, |offset, piece| {
        let (found, what) = (&mut found[..piece.len()], format!("{path:?} from byte {offset}"));
        file.read_exact_at(found, offset).expect(&what);
        assert_same(found, piece, &what);
    });
}

fn pieces(seed: u64, len: usize, mut take: impl FnMut(u64, &[u8])) {
    let (mut rng, mut buffer) = (Rng::with_seed(seed), vec![0; len.min(MIB)]);
    for offset in (0..len).step_by(MIB) {
        let piece = &mut buffer[..MIB.min(len - offset)];
        rng.fill(piece);
        take(offset as u64, piece);
    }
}

/// `assert_eq!` that names the first difference instead of printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let first = found.iter().zip(expected).position(|(a, b)| a != b);
        let (found, expected) = (found.len(), expected.len());
        panic!("{what}: {found} bytes for {expected}, first difference at {first:?}");
    }
}

/// Fills `root` with about 60 entries of most kinds, 1.5 MiB in all, and one file of `large_bytes`.
pub fn write_tree(root: &Path, seed: u64, large_bytes: usize) {
    let mut rng = Rng::with_seed(seed);
    let folders = ["", "src", "src/deep/er", "with space", "empty"];
    for folder in folders {
        fs::create_dir_all(root.join(folder)).unwrap();
    }
    let edges = [0, 1, 4095, 4096, 4097, 128 * KIB, MIB + 1];
    for at in 0..48 {
        let len = edges.get(at).copied().unwrap_or_else(|| rng.usize(..20 * KIB));
        let path = root.join(folders[at % 4]).join(format!("file-{at}"));
        write_file(&path, rng.u64(..), len);
    }
    write_file(&root.join("large"), rng.u64(..), large_bytes);
    let sparse = File::create(root.join("sparse")).unwrap();
    sparse.write_all_at(b"after a hole", 300_000).unwrap();
    symlink("src/file-1", root.join("symlink")).unwrap();
    fs::hard_link(root.join("file-4"), root.join("src/hard-link")).unwrap();
}

/// Like [`bytes`], but they compress to a half.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    bytes(seed, len).into_iter().map(|byte| b'a' + byte % 16).collect()
}

/// One or the other, by the seed.
pub fn text_or_bytes(seed: u64, len: usize) -> Vec<u8> {
    if seed.is_multiple_of(3) { bytes(seed, len) } else { text(seed, len) }
}

/// Inverts one byte in place.
pub fn flip_byte(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
    file.sync_all().unwrap();
}
