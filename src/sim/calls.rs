//! Random calls of an application, made on the filesystem and on the model alike.

use std::rc::Rc;

use fastrand::Rng;

use super::model::{Model, XATTR};
use crate::fs::{self, Allocation, Changes, Fs, Ino, Kind, NewNode, PoolPath, RenameMode, XattrMode};

const MAX_FILE_BYTES: usize = 600_000;
/// Few enough that names collide.
const FILES: u8 = 10;

fn length(rng: &mut Rng) -> usize {
    let most = [100, 5_000, 40_000, 300_000][rng.usize(..4)];
    rng.usize(1..most)
}

fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// The same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    random_bytes(&mut Rng::with_seed(seed), len)
}

/// Half of them shrink, to between nothing and a half.
pub fn mixed_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = random_bytes(rng, len);
    let mask = [0xff, 0xff, 0xff, 0x0f, 0x01, 0][usize::from(bytes[0]) % 6];
    bytes.iter_mut().for_each(|byte| *byte &= mask);
    bytes
}

pub fn pool_path(path: &[u8]) -> PoolPath {
    PoolPath::parse(path).expect("a sound path")
}

pub fn create(fs: &Fs, model: &mut Model, dir: Ino, name: &[u8], kind: Kind) -> fs::Result<Ino> {
    let (ino, _) = fs.create(dir, Some(name), &NewNode::new(kind, 0o700, 0, 0))?;
    fs.forget(ino, 1);
    model.names.insert((dir, name.into()), ino);
    model.node_mut(ino).is_directory = kind == Kind::Directory;
    Ok(ino)
}

pub fn set_xattr(fs: &Fs, ino: Ino, name: &[u8], value: &[u8]) -> fs::Result<()> {
    fs.set_xattr(ino, name, value, XattrMode::Any, &|_| true)
}

pub fn truncate(fs: &Fs, ino: Ino, size: u64) -> fs::Result<()> {
    fs.set_attributes(ino, &Changes { size: Some(size), ..Changes::default() }).map(drop)
}

pub fn punch(fs: &Fs, ino: Ino, offset: u64, len: u64) -> fs::Result<()> {
    fs.allocate_range(ino, offset, len, Allocation { zero: true, check_room: false, keep_size: true }, true)
}

pub fn preallocate(fs: &Fs, ino: Ino, offset: u64, len: u64, keep_size: bool) -> fs::Result<()> {
    fs.allocate_range(ino, offset, len, Allocation { zero: false, check_room: true, keep_size }, true)
}

/// Makes one call, and says what it was. On an error neither side has changed.
pub fn make_call(fs: &Fs, model: &mut Model, rng: &mut Rng) -> fs::Result<String> {
    let directories = model.nodes.iter().filter(|(_, node)| node.is_directory).map(|(&ino, _)| ino);
    let directories: Vec<Ino> = directories.chain([Ino::ROOT]).collect();
    let dir = directories[rng.usize(..directories.len())];
    let name: Rc<[u8]> = [b'a' + rng.u8(..FILES)].into();
    let taken = model.names.get(&(dir, name.clone())).copied();
    let files: Vec<_> = model.names.iter().filter(|((_, name), _)| name.len() == 1).collect();
    let Some((place, &ino)) = rng.choice(&files).filter(|_| taken.is_some() || rng.u8(..6) > 0).copied() else {
        let ino = create(fs, model, dir, &name, Kind::File)?;
        return Ok(format!("create {ino:?}"));
    };
    let (place, other) = (place.clone(), *files[rng.usize(..files.len())].1);
    let size = model.nodes[&ino].bytes.len();
    let len = length(rng);
    let offset = if rng.bool() { size } else { rng.usize(..=size + 5000) }.min(MAX_FILE_BYTES - len);
    match rng.u8(..24) {
        0..=9 => {
            let bytes = mixed_bytes(rng, len);
            fs.write(ino, offset as u64, &bytes, true)?;
            model.write(ino, offset, &bytes);
            Ok(format!("write {ino:?} {offset}+{len}"))
        }
        10..=13 => {
            let (offset, bytes) = (rng.usize(..=size), &model.nodes[&ino].bytes);
            let read = fs.read(ino, offset as u64, len as u32)?;
            assert!(*read == bytes[offset..size.min(offset + len)], "{ino:?} gave wrong bytes at {offset}+{len}");
            Ok(format!("read {ino:?} {offset}+{len}"))
        }
        14 => {
            let size = rng.usize(..=offset);
            truncate(fs, ino, size as u64)?;
            model.node_mut(ino).bytes.resize(size, 0);
            Ok(format!("truncate {ino:?} {size}"))
        }
        15 => {
            let start = rng.usize(..=size);
            punch(fs, ino, start as u64, len as u64)?;
            model.node_mut(ino).bytes[start..size.min(start + len)].fill(0);
            Ok(format!("punch {ino:?} {start}+{len}"))
        }
        16 | 17 if other != ino => {
            let source = model.nodes[&other].clone();
            let from = rng.usize(..=source.bytes.len());
            let count = fs.share_range((other, from as u64), (ino, offset as u64), len as u64, true)? as usize;
            assert_eq!(count, len.min(source.bytes.len() - from));
            model.write(ino, offset, &source.bytes[from..][..count]);
            Ok(format!("share {other:?} {from}+{count} to {ino:?} {offset}"))
        }
        18 if taken != Some(ino) => {
            fs.rename((place.0, &place.1), (dir, &name), RenameMode::Replace, None)?;
            model.names.remove(&place);
            model.names.insert((dir, name), ino);
            taken.into_iter().for_each(|old| model.drop_if_unnamed(old));
            Ok(format!("rename {ino:?} over {taken:?}"))
        }
        19 if taken.is_none() => {
            fs.link(ino, dir, &name)?;
            fs.forget(ino, 1);
            model.names.insert((dir, name), ino);
            Ok(format!("link {ino:?}"))
        }
        20 | 21 => {
            // Large values make a tree of several levels out of few files.
            let value = random_bytes(rng, len % 40_000);
            set_xattr(fs, ino, XATTR, &value)?;
            model.node_mut(ino).xattr = Some(value);
            Ok(format!("xattr {ino:?}"))
        }
        22 if directories.len() < 3 => {
            let ino = create(fs, model, dir, format!("dir{}", directories.len()).as_bytes(), Kind::Directory)?;
            Ok(format!("mkdir {ino:?}"))
        }
        _ => {
            fs.unlink(place.0, &place.1)?;
            model.names.remove(&place);
            model.drop_if_unnamed(ino);
            Ok(format!("unlink {ino:?}"))
        }
    }
}
