//! What the filesystem should hold, in plain maps.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::fs::{self, Fs, FsError, Ino, Kind};

pub const XATTR: &[u8] = b"user.note";

/// What one file or directory should hold.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Node {
    pub is_directory: bool,
    pub bytes: Vec<u8>,
    pub xattr: Option<Vec<u8>>,
}

/// Cheap to copy, since every state that a crash may bring back is kept.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Model {
    pub names: BTreeMap<(Ino, Rc<[u8]>), Ino>,
    pub nodes: BTreeMap<Ino, Rc<Node>>,
    /// Oldest first. They have none of their own.
    pub snapshots: Vec<Rc<Model>>,
}

impl Model {
    pub fn node_mut(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.nodes.entry(ino).or_default())
    }

    pub fn write(&mut self, ino: Ino, offset: usize, new: &[u8]) {
        let bytes = &mut self.node_mut(ino).bytes;
        if !new.is_empty() {
            bytes.resize(bytes.len().max(offset + new.len()), 0);
            bytes[offset..][..new.len()].copy_from_slice(new);
        }
    }

    pub fn drop_if_unnamed(&mut self, ino: Ino) {
        if self.names.values().all(|&named| named != ino) {
            self.nodes.remove(&ino);
        }
    }

    pub fn take_snapshot(&mut self) {
        self.snapshots.push(Rc::new(Model { snapshots: Vec::new(), ..self.clone() }));
    }

    /// Reads a whole filesystem with its snapshots. Each file's bytes come from `content`.
    pub fn read(fs: &Fs, mut content: impl FnMut(Ino) -> fs::Result<Vec<u8>>) -> fs::Result<Model> {
        let mut model = Model::read_below(fs, Ino::ROOT, &mut content)?;
        for snapshot in fs.list(Ino::SNAPSHOTS, 0, usize::MAX)? {
            model.snapshots.push(Rc::new(Model::read_below(fs, snapshot.ino, &mut content)?));
        }
        Ok(model)
    }

    fn read_below(fs: &Fs, root: Ino, content: &mut impl FnMut(Ino) -> fs::Result<Vec<u8>>) -> fs::Result<Model> {
        let (mut model, mut directories) = (Model::default(), vec![root]);
        while let Some(dir) = directories.pop() {
            for entry in fs.list(dir, 0, usize::MAX)? {
                let found = fs.lookup(dir, &entry.name)?.map(|(ino, _)| ino);
                assert_eq!(found, Some(entry.ino), "a listed name must be found");
                fs.forget(entry.ino, 1);
                let is_directory = entry.kind == Kind::Directory;
                let xattr = match fs.xattr(entry.ino, XATTR) {
                    Err(FsError::Refused(libc::ENODATA)) => None,
                    other => Some(other?),
                };
                let bytes = if is_directory { Vec::new() } else { content(entry.ino)? };
                directories.extend(is_directory.then_some(entry.ino));
                model.names.insert((dir.live(), entry.name.into()), entry.ino.live());
                model.nodes.insert(entry.ino.live(), Rc::new(Node { is_directory, bytes, xattr }));
            }
        }
        Ok(model)
    }

    pub fn read_all(fs: &Fs) -> fs::Result<Model> {
        Model::read(fs, |ino| {
            let mut bytes = Vec::new();
            while let piece @ [_, ..] = &*fs.read(ino, bytes.len() as u64, u32::MAX)? {
                bytes.extend_from_slice(piece);
            }
            Ok(bytes)
        })
    }

    /// The same, without the files' bytes.
    pub fn outline(&self) -> Model {
        let empty = |node: &Node| {
            Rc::new(Node { bytes: Vec::new(), is_directory: node.is_directory, xattr: node.xattr.clone() })
        };
        Model {
            names: self.names.clone(),
            nodes: self.nodes.iter().map(|(&ino, node)| (ino, empty(node))).collect(),
            snapshots: self.snapshots.iter().map(|snapshot| Rc::new(snapshot.outline())).collect(),
        }
    }
}
