//! Finding out what a directory is, without writing to it.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::home::{LABELS, parse_folder_name};
use super::label::{LABEL_STEP_BYTES, Label, LabelError, MAX_PATH_BYTES};
use super::{Access, Buffer, Disk, DiskId, Home, Host, Mode, PoolId, Room};

pub struct Examined {
    pub disk: Arc<dyn Disk>,
    pub room: Room,
    pub content: Content,
}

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolDisk {
    pub pool: PoolId,
    pub id: DiskId,
    /// The newer of its two labels, unless both are destroyed.
    pub label: Option<Label>,
    pub next_slot: usize,
    pub has_metadata: bool,
}

pub fn examine(host: &dyn Host, path: &Path) -> io::Result<Examined> {
    examine_open(host.open(path)?, None)
}

/// With a `claim`, the directory is locked for that access before it is read.
pub fn examine_open(disk: Arc<dyn Disk>, claim: Option<Access>) -> io::Result<Examined> {
    if disk.site().path.as_os_str().len() > MAX_PATH_BYTES {
        return Err(io::Error::other(format!("its path is over {MAX_PATH_BYTES} bytes long")));
    }
    let directory_is_held = claim.is_some_and(|access| disk.lock(None, access).is_err());
    let content = match read_content(&disk, claim)? {
        Content::Disk(found) if found.label.as_ref().is_some_and(|label| label.version > 1) => Content::Disk(found),
        _ if directory_is_held => Content::Busy,
        content => content,
    };
    Ok(Examined { room: disk.room()?, disk, content })
}

fn read_content(disk: &Arc<dyn Disk>, claim: Option<Access>) -> io::Result<Content> {
    let mut names = disk.list(".")?;
    names.retain(|name| name != "lost+found");
    names.sort();
    let folder =
        names.iter().find_map(|name| parse_folder_name(name).filter(|_| disk.stat(name).is_ok_and(|stat| stat.is_dir)));
    let home = |(pool, id)| Home::new(disk.clone(), pool, id, 0, Room::default());
    match claim.zip(folder).map_or(Ok(()), |(access, ids)| home(ids).lock(access)) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Content::Busy),
        other => other?,
    }
    let slots = match LABELS.map(|name| read_label(disk.as_ref(), name)) {
        [Err(error), Err(_)] => return Err(error),
        slots => slots.map(|slot| slot.unwrap_or(Err(LabelError::Damaged))),
    };
    for slot in &slots {
        if let Err(LabelError::Newer { version }) = *slot {
            return Ok(Content::Newer { version });
        }
    }
    let [first, second] =
        slots.map(|slot| slot.ok().filter(|label| folder.is_none_or(|ids| ids == (label.pool, label.disk))));
    let rank = |label: &Option<Label>| label.as_ref().map(|label| label.roster.rank());
    let (label, next_slot) = if rank(&first) > rank(&second) { (first, 1) } else { (second, 0) };
    let Some((pool, id)) = folder.or(label.as_ref().map(|label| (label.pool, label.disk))) else {
        return Ok(names.into_iter().next().map_or(Content::Blank, Content::Other));
    };
    let has_metadata = home((pool, id)).has_metadata();
    Ok(Content::Disk(Box::new(PoolDisk { pool, id, label, next_slot, has_metadata })))
}

fn read_label(disk: &dyn Disk, name: &str) -> io::Result<Result<Label, LabelError>> {
    let file = match disk.open(name, Mode::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Err(LabelError::Damaged)),
        other => other?,
    };
    let read = |len: usize| {
        let mut bytes = Buffer::new(len.next_multiple_of(LABEL_STEP_BYTES));
        let count = file.read_at(0, &mut bytes)?;
        bytes.truncate(count);
        io::Result::Ok(bytes)
    };
    let mut bytes = read(1)?;
    if let Some(len) = Label::claimed_bytes(&bytes).filter(|&len| len > bytes.len()) {
        bytes = read(len)?;
    }
    Ok(Label::from_bytes(&bytes))
}

impl Examined {
    pub fn pool_disk(&self) -> Option<&PoolDisk> {
        match &self.content {
            Content::Disk(found) => Some(found),
            _ => None,
        }
    }

    pub fn home(&self, pool: PoolId, id: DiskId) -> Arc<Home> {
        let next_slot = self.pool_disk().map_or(0, |found| found.next_slot);
        Home::new(self.disk.clone(), pool, id, next_slot, self.room)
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
