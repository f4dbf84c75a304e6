//! The files of one simulated disk: what reads see, and what a power cut would leave.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;

use crate::disk::SECTOR_BYTES;

/// What a torn write keeps or loses as a whole.
const ATOM_BYTES: usize = 512;
const ROOT: usize = 0;

/// `None` is zeros.
type Sector = Option<Arc<[u8]>>;

#[derive(Clone)]
enum Write {
    Sectors(usize, Vec<Sector>),
    Length(usize),
}

/// A simulated file, with the writes that are not flushed yet.
#[derive(Clone, Default)]
pub struct File {
    visible: Vec<Sector>,
    durable: Vec<Sector>,
    unflushed: Vec<Write>,
    /// Room that was taken for it, whatever its length.
    pub allocated_bytes: u64,
    /// Sectors that fail slowly until they are written, each with how often this process has tried it.
    pub bad_sectors: BTreeMap<usize, u32>,
}

/// Names that change together, each to a node or to nothing.
type Relink = Vec<(String, Option<usize>)>;

#[derive(Clone, Default)]
struct Folder {
    visible: BTreeMap<String, usize>,
    durable: BTreeMap<String, usize>,
    unflushed: Vec<Relink>,
}

/// The files on one simulated disk.
#[derive(Clone)]
pub struct Image {
    files: BTreeMap<usize, File>,
    folders: BTreeMap<usize, Folder>,
    /// When each node last changed, by the host's clock.
    pub modified: BTreeMap<usize, std::time::Duration>,
    /// Nodes whose inode is corrupt: every call that names one fails.
    pub corrupt: BTreeSet<usize>,
    nodes: usize,
}

fn apply(sectors: &mut Vec<Sector>, write: &Write) {
    match write {
        Write::Length(len) => sectors.resize(*len, None),
        Write::Sectors(at, new) => {
            sectors.resize(sectors.len().max(at + new.len()), None);
            sectors[*at..][..new.len()].clone_from_slice(new);
        }
    }
}

fn relink(names: &mut BTreeMap<String, usize>, change: &Relink) {
    for (name, node) in change {
        match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
    }
}

fn bytes(sector: Option<&Sector>) -> Vec<u8> {
    sector.and_then(|sector| sector.as_deref()).map_or(vec![0; SECTOR_BYTES], <[u8]>::to_vec)
}

impl File {
    pub fn len(&self) -> u64 {
        (self.visible.len() * SECTOR_BYTES) as u64
    }

    pub fn taken_bytes(&self) -> u64 {
        self.len().max(self.allocated_bytes)
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> usize {
        let sectors = self.visible.iter().skip(offset as usize / SECTOR_BYTES);
        let copy = |(into, sector): (&mut [u8], &Sector)| match sector {
            Some(sector) => into.copy_from_slice(sector),
            None => into.fill(0),
        };
        into.chunks_mut(SECTOR_BYTES).zip(sectors).map(copy).count() * SECTOR_BYTES
    }

    pub fn contents(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len() as usize];
        self.read(0, &mut bytes);
        bytes
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        let sectors = bytes.chunks(SECTOR_BYTES).map(|sector| (sector != [0; SECTOR_BYTES]).then(|| sector.into()));
        self.change(Write::Sectors(offset as usize / SECTOR_BYTES, sectors.collect()));
    }

    pub fn set_len(&mut self, len: u64) {
        self.allocated_bytes = self.allocated_bytes.min(len);
        self.change(Write::Length(len as usize / SECTOR_BYTES));
    }

    fn change(&mut self, write: Write) {
        self.bad_sectors.retain(|sector, _| match &write {
            Write::Length(len) => sector < len,
            Write::Sectors(at, new) => !(*at..at + new.len()).contains(sector),
        });
        apply(&mut self.visible, &write);
        self.unflushed.push(write);
    }

    pub fn flush(&mut self) {
        self.unflushed.drain(..).for_each(|write| apply(&mut self.durable, &write));
    }

    /// As on Linux, the writes still read back, and no later flush will save them.
    pub fn fail_flush(&mut self) {
        self.unflushed.clear();
    }

    pub fn flip_bit(&mut self, rng: &mut Rng) {
        if !self.visible.is_empty() {
            // The start more often, since most of a journal or a label is padding.
            let end = rng.usize(1..=self.visible.len());
            let at = rng.usize(..end);
            let mut sector = bytes(self.visible.get(at));
            let end = rng.usize(1..=SECTOR_BYTES);
            sector[rng.usize(..end)] ^= 1 << rng.u8(..8);
            let write = Write::Sectors(at, vec![Some(sector.into())]);
            [&mut self.visible, &mut self.durable].into_iter().for_each(|sectors| apply(sectors, &write));
        }
    }

    fn cut_power(&mut self, rng: &mut Rng) {
        rng.shuffle(&mut self.unflushed);
        for write in std::mem::take(&mut self.unflushed) {
            match (write, rng.u8(..3)) {
                (_, 0) => {}
                (Write::Sectors(at, new), 1) => {
                    let mut tear = |(index, sector): (usize, &Sector)| {
                        let (mut old, new) = (bytes(self.durable.get(at + index)), bytes(Some(sector)));
                        let atoms = old.chunks_mut(ATOM_BYTES).zip(new.chunks(ATOM_BYTES));
                        atoms.filter(|_| rng.bool()).for_each(|(old, new)| old.copy_from_slice(new));
                        Some(old.into())
                    };
                    let torn = new.iter().enumerate().map(&mut tear).collect();
                    apply(&mut self.durable, &Write::Sectors(at, torn));
                }
                (write, _) => apply(&mut self.durable, &write),
            }
        }
        self.visible = self.durable.clone();
    }
}

impl Default for Image {
    fn default() -> Image {
        Image {
            files: BTreeMap::new(),
            folders: [(ROOT, Folder::default())].into(),
            modified: BTreeMap::new(),
            corrupt: BTreeSet::new(),
            nodes: 1,
        }
    }
}

impl Image {
    pub fn node(&self, path: &str) -> io::Result<usize> {
        let step = |node, name| match self.folders.get(&node).and_then(|folder| folder.visible.get(name)) {
            Some(node) if self.corrupt.contains(node) => Err(io::Error::from_raw_os_error(libc::EUCLEAN)),
            found => found.copied().ok_or(ErrorKind::NotFound.into()),
        };
        path.split('/').filter(|name| *name != ".").try_fold(ROOT, step)
    }

    /// Whether there is such a name. It fails if that cannot be told.
    pub fn has(&self, path: &str) -> io::Result<bool> {
        self.node(path)
            .map(|_| true)
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(false) } else { Err(error) })
    }

    pub fn file(&mut self, node: usize) -> io::Result<&mut File> {
        self.files.get_mut(&node).ok_or(ErrorKind::IsADirectory.into())
    }

    pub fn list(&self, path: &str) -> io::Result<Vec<String>> {
        Ok(self.folders.get(&self.node(path)?).ok_or(ErrorKind::NotADirectory)?.visible.keys().cloned().collect())
    }

    /// Gives the names, all in one folder, new nodes at one stroke. Returns that folder.
    pub fn relink(&mut self, paths: &[(&str, Option<usize>)]) -> io::Result<usize> {
        fn split(path: &str) -> (&str, &str) {
            path.rsplit_once('/').unwrap_or((".", path))
        }
        let node = self.node(split(paths[0].0).0)?;
        let folder = self.folders.get_mut(&node).ok_or(ErrorKind::NotADirectory)?;
        let change = paths.iter().map(|(path, node)| (split(path).1.to_owned(), *node)).collect();
        relink(&mut folder.visible, &change);
        folder.unflushed.push(change);
        Ok(node)
    }

    pub fn new_node(&mut self, is_folder: bool) -> usize {
        self.nodes += 1;
        match is_folder {
            true => drop(self.folders.insert(self.nodes, Folder::default())),
            false => drop(self.files.insert(self.nodes, File::default())),
        }
        self.nodes
    }

    /// Makes an empty file or folder, and returns its node.
    pub fn plant(&mut self, path: &str, is_folder: bool) -> usize {
        let node = self.new_node(is_folder);
        self.relink(&[(path, Some(node))]).expect("a folder");
        node
    }

    pub fn flush_folder(&mut self, path: &str) -> io::Result<()> {
        let folder = self.folders.get_mut(&self.node(path)?).ok_or(ErrorKind::NotADirectory)?;
        folder.unflushed.drain(..).for_each(|change| relink(&mut folder.durable, &change));
        Ok(())
    }

    /// Every file that has a name, with its path.
    pub fn paths(&self) -> Vec<(String, usize)> {
        let (mut found, mut open) = (Vec::new(), vec![(".".to_owned(), ROOT)]);
        while let Some((path, node)) = open.pop() {
            match self.folders.get(&node) {
                Some(folder) => {
                    open.extend(folder.visible.iter().map(|(name, &node)| (format!("{path}/{name}"), node)))
                }
                None => found.push((path, node)),
            }
        }
        found
    }

    /// Those of the paths that contain `part`.
    pub fn paths_with(&self, part: &str) -> Vec<(String, usize)> {
        self.paths().into_iter().filter(|(path, _)| path.contains(part)).collect()
    }

    /// Those of the paths that are finished shards.
    pub fn shards(&self) -> Vec<(String, usize)> {
        self.paths().into_iter().filter(|(path, _)| path.ends_with(".shard")).collect()
    }

    /// The bytes and the inodes in use.
    pub fn used(&self) -> (u64, u64) {
        let (mut bytes, mut inodes, mut open) = (0, 0, vec![ROOT]);
        while let Some(node) = open.pop() {
            match self.files.get(&node) {
                Some(file) => bytes += file.taken_bytes(),
                None => open.extend(self.folders.get(&node).into_iter().flat_map(|folder| folder.visible.values())),
            }
            inodes += 1;
        }
        (bytes, inodes)
    }

    /// A new process knows nothing of bad sectors, and may try each again.
    pub fn forget_tries(&mut self) {
        self.files.values_mut().flat_map(|file| file.bad_sectors.values_mut()).for_each(|tries| *tries = 0);
    }

    /// What the operating system does by itself in time: it flushes, and forgets its cache.
    pub fn write_back(&mut self) {
        for file in self.files.values_mut() {
            file.flush();
            file.visible = file.durable.clone();
        }
        for folder in self.folders.values_mut() {
            folder.unflushed.drain(..).for_each(|change| relink(&mut folder.durable, &change));
        }
    }

    /// Each unflushed write is lost, torn or kept, in any order. So is each change of a name.
    pub fn cut_power(&mut self, rng: &mut Rng) {
        self.files.values_mut().for_each(|file| file.cut_power(rng));
        for folder in self.folders.values_mut() {
            folder.unflushed.drain(..).filter(|_| rng.bool()).for_each(|change| relink(&mut folder.durable, &change));
            folder.visible = folder.durable.clone();
        }
        let named: BTreeSet<_> = self.folders.values().flat_map(|folder| folder.visible.values()).collect();
        self.files.retain(|node, _| named.contains(node));
    }
}
