//! Finding out what a directory is, without writing to it.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::files::{Known, LOCK, METADATA, folder_name, parse_folder_name};
use super::label::{Label, LabelError, MAX_PATH_BYTES};
use super::label_files::{self, COPY, SLOTS};
use super::reserve::{Pieces, Reserve};
use super::{Access, BackingDir, Blame, Disk, DiskFiles, DiskId, Host, PoolId, Room};

/// A directory, and what one look at it showed.
pub struct Examined {
    pub dir: Arc<dyn BackingDir>,
    pub room: Room,
    reserve: Pieces,
    pub content: Content,
}

/// What a directory holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Blank,
    /// Files that are not a pool's; this is one of them.
    Other(String),
    /// A pool's disk that another process holds.
    Busy,
    Newer {
        version: u64,
    },
    Disk(Box<PoolDisk>),
}

/// What a directory that belongs to a pool says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolDisk {
    pub pool: PoolId,
    pub id: DiskId,
    /// The newest of its labels, unless all are destroyed.
    pub label: Option<Label>,
    pub next_slot: usize,
    pub has_metadata: bool,
}

pub fn examine(host: &dyn Host, path: &Path) -> io::Result<Examined> {
    examine_open(host.open(path)?, None)
}

/// With a `lock`, the directory is locked for that access before it is read.
pub fn examine_open(dir: Arc<dyn BackingDir>, lock: Option<Access>) -> io::Result<Examined> {
    if dir.site().path.as_os_str().len() > MAX_PATH_BYTES {
        return Err(io::Error::other(format!("its path is over {MAX_PATH_BYTES} bytes long")));
    }
    let directory_is_held = lock.is_some_and(|access| dir.lock(None, access).is_err());
    let content = match read_content(&dir, lock)? {
        Content::Disk(found) if found.label.as_ref().is_some_and(|label| label.version > 1) => Content::Disk(found),
        _ if directory_is_held => Content::Busy,
        content => content,
    };
    let reserve = match &content {
        Content::Disk(found) => {
            let folder = folder_name(found.pool, found.id);
            Reserve::new(&folder, Pieces::default()).look(|name| dir.stat(&format!("{folder}/{name}")))
        }
        _ => Pieces::default(),
    };
    Ok(Examined { room: dir.room()?, reserve, dir, content })
}

fn read_content(dir: &Arc<dyn BackingDir>, lock: Option<Access>) -> io::Result<Content> {
    let mut names = dir.list(".")?;
    names.retain(|name| name != "lost+found");
    names.sort();
    let folder =
        names.iter().find_map(|name| parse_folder_name(name).filter(|_| dir.stat(name).is_ok_and(|stat| stat.is_dir)));
    let inside = |name: &str| folder.map(|(pool, id)| format!("{}/{name}", folder_name(pool, id)));
    match lock.zip(inside(LOCK)).map_or(Ok(()), |(access, file)| dir.lock(Some(&file), access)) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Content::Busy),
        other => other?,
    }
    let files = [Some(SLOTS[0].to_owned()), Some(SLOTS[1].to_owned()), inside(COPY)];
    let (mut labels, mut errors) = ([None, None, None], Vec::new());
    for (label, file) in labels.iter_mut().zip(files) {
        match file.map(|file| label_files::read(dir.as_ref(), &file)) {
            Some(Ok(Err(LabelError::Newer { version }))) => return Ok(Content::Newer { version }),
            Some(Ok(Ok(found))) if folder.is_none_or(|ids| ids == (found.pool, found.disk)) => *label = Some(found),
            // The one that was not read may be the newest.
            Some(Err(error)) if Blame::shortage(&error).is_some() => return Err(error),
            Some(Err(error)) => errors.push(error),
            _ => {}
        }
    }
    let rank = |label: &Option<Label>| label.as_ref().map(|label| label.roster.rank());
    let next_slot = usize::from(rank(&labels[0]) > rank(&labels[1]));
    let label = labels.into_iter().max_by_key(rank).flatten();
    if label.is_none() && errors.len() >= SLOTS.len() {
        return Err(errors.swap_remove(0));
    }
    let Some((pool, id)) = folder.or(label.as_ref().map(|label| (label.pool, label.disk))) else {
        return Ok(names.into_iter().next().map_or(Content::Blank, Content::Other));
    };
    let has_metadata = METADATA.iter().all(|name| inside(name).is_some_and(|path| dir.stat(&path).is_ok()));
    Ok(Content::Disk(Box::new(PoolDisk { pool, id, label, next_slot, has_metadata })))
}

impl Examined {
    pub fn pool_disk(&self) -> Option<&PoolDisk> {
        match &self.content {
            Content::Disk(found) => Some(found),
            _ => None,
        }
    }

    pub fn files(&self, pool: PoolId, disk: &Disk) -> Arc<DiskFiles> {
        let next_slot = self.pool_disk().map_or(0, |found| found.next_slot);
        let known = Known { next_slot, room: self.room, reserve: self.reserve };
        DiskFiles::new(self.dir.clone(), pool, disk, known)
    }

    /// The private folder, if it is a pool's disk.
    pub fn folder(&self) -> Option<String> {
        self.pool_disk().map(|found| folder_name(found.pool, found.id))
    }

    /// Why this is not the disk that was looked for here.
    pub fn mismatch(&self) -> String {
        match &self.content {
            Content::Blank => "its directory is empty, and its filesystem is not mounted there".into(),
            Content::Other(name) => format!("its directory holds other files, such as {name}"),
            Content::Busy => "another plyfs process holds its directory".into(),
            Content::Newer { version } => format!("its directory holds a newer format, {version}"),
            Content::Disk(found) => {
                format!("its directory holds disk {} of pool {}", found.id, found.pool)
            }
        }
    }
}
