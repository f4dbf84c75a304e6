//! A process that makes the calls that it is sent. It is this test program, started once more.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut, Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Advice, FallocateFlags, Mode, OFlags};
use rustix::io::ReadWriteFlags;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::common::command::{Run, Running, program};
use crate::common::sys::{self, Mapping};
use crate::common::{MIB, aio, data};

const ROLE: &str = "PLYFS_MODEL_PROCESS";
pub const SLOTS: usize = 3;
/// Each mapping is this long, and the file never longer.
pub const MAX_BYTES: usize = 3 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Writing {
    Plain,
    AtPosition,
    Vectored,
    Asynchronous,
    Mapped,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reading {
    Plain,
    Vectored,
    Asynchronous,
    Mapped,
    Sparsely,
    ByCopy,
}

/// Each is for a slot, which holds a descriptor and a mapping that may outlive it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Open {
        path: PathBuf,
        flags: u32,
    },
    Close,
    Map,
    Unmap,
    Write {
        how: Writing,
        offset: usize,
        len: usize,
        seed: u64,
        flags: u32,
    },
    Read {
        how: Reading,
        offset: usize,
        len: usize,
    },
    /// Through a new descriptor, from the same file.
    CopyWithin {
        from: usize,
        to: usize,
        len: usize,
    },
    Truncate(usize),
    Allocate {
        mode: u32,
        offset: usize,
        len: usize,
    },
    Fsync,
    Fdatasync,
    Msync,
    DropCache,
    Size,
    /// Answers at once, and fills the page cache until the next call comes.
    KeepReading(PathBuf),
    Nothing,
}

pub struct Process {
    channel: UnixStream,
    running: Running,
}

impl Process {
    /// `test` must begin with [`serve_if_asked`].
    pub fn start(test: &str) -> Process {
        let (channel, theirs) = UnixStream::pair().unwrap();
        let mut command = program(std::env::current_exe().unwrap(), ["--exact", "--nocapture", test]);
        Process { channel, running: command.env(ROLE, "1").stdin(OwnedFd::from(theirs)).start() }
    }

    /// What the call read, or its error.
    pub fn make(&mut self, slot: usize, call: &Call) -> Result<Vec<u8>, String> {
        send(&self.channel, &(slot, call));
        let answer: Option<Result<serde_bytes::ByteBuf, String>> = receive(&self.channel);
        answer.unwrap_or_else(|| Err(self.running.stderr_so_far())).map(|bytes| bytes.into_vec())
    }
}

fn send(mut channel: &UnixStream, message: &impl Serialize) {
    let bytes = postcard::to_stdvec(message).unwrap();
    channel.write_all(&[&bytes.len().to_ne_bytes()[..], &bytes].concat()).unwrap();
}

fn receive<T: DeserializeOwned>(mut channel: &UnixStream) -> Option<T> {
    let mut len = [0; size_of::<usize>()];
    channel.read_exact(&mut len).ok()?;
    let mut bytes = vec![0; usize::from_ne_bytes(len)];
    channel.read_exact(&mut bytes).ok()?;
    postcard::from_bytes(&bytes).ok()
}

/// Does not return in a process that [`Process::start`] started.
pub fn serve_if_asked() {
    if std::env::var_os(ROLE).is_none() {
        return;
    }
    let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().unwrap());
    let mut slots: [Slot; SLOTS] = Default::default();
    while let Some((slot, call)) = receive::<(usize, Call)>(&channel) {
        let answer = slots[slot].make(&call);
        send(&channel, &answer.map(serde_bytes::ByteBuf::from).map_err(|error| error.to_string()));
        if let Call::KeepReading(path) = call {
            keep_reading(&path, &channel);
        }
    }
    std::process::exit(0);
}

fn keep_reading(path: &Path, channel: &UnixStream) {
    let (file, mut bytes) = (File::open(path).unwrap(), vec![0; MAX_BYTES]);
    while poll(&mut [PollFd::new(channel, PollFlags::IN)], Some(&Timespec::default())) == Ok(0) {
        file.read_at(&mut bytes, 0).unwrap();
    }
}

#[derive(Default)]
struct Slot {
    path: PathBuf,
    file: Option<File>,
    mapping: Option<Mapping>,
}

impl Slot {
    fn file(&self) -> &File {
        self.file.as_ref().expect("the slot is open")
    }

    fn mapping(&self) -> &Mapping {
        self.mapping.as_ref().expect("the slot is mapped")
    }

    fn make(&mut self, call: &Call) -> io::Result<Vec<u8>> {
        match *call {
            Call::Open { ref path, flags } => {
                self.file = Some(rustix::fs::open(path, OFlags::from_bits_retain(flags), Mode::RWXU)?.into());
                self.path = path.clone();
            }
            Call::Close => self.file = None,
            Call::Map => self.mapping = Some(Mapping::new(self.file(), MAX_BYTES)?),
            Call::Unmap => self.mapping = None,
            Call::Write { how, offset, len, seed, flags } => {
                let flags = ReadWriteFlags::from_bits_retain(flags);
                assert_eq!(self.write(how, offset as u64, &data::text_or_bytes(seed, len), flags)?, len);
            }
            Call::Read { how, offset, len } => return self.read(how, offset as u64, len),
            Call::CopyWithin { from, to, len } => {
                let source = File::open(&self.path)?;
                assert_eq!(sys::copy_range((&source, from as u64), (self.file(), to as u64), len)?, len);
            }
            Call::Truncate(len) => self.file().set_len(len as u64)?,
            Call::Allocate { mode, offset, len } => {
                rustix::fs::fallocate(self.file(), FallocateFlags::from_bits_retain(mode), offset as u64, len as u64)?
            }
            Call::Fsync => self.file().sync_all()?,
            Call::Fdatasync => self.file().sync_data()?,
            Call::Msync => self.mapping().sync()?,
            Call::DropCache => rustix::fs::fadvise(self.file(), 0, None, Advice::DontNeed)?,
            Call::Size => return Ok(self.file().metadata()?.len().to_ne_bytes().into()),
            Call::KeepReading(_) | Call::Nothing => {}
        }
        Ok(Vec::new())
    }

    fn write(&self, how: Writing, offset: u64, bytes: &[u8], flags: ReadWriteFlags) -> io::Result<usize> {
        let (head, tail) = bytes.split_at(bytes.len() / 3);
        match how {
            Writing::Plain => self.file().write_at(bytes, offset),
            Writing::AtPosition => self.file().seek(io::SeekFrom::Start(offset)).and_then(|_| self.file().write(bytes)),
            Writing::Vectored => Ok(rustix::io::pwritev2(self.file(), &[head, tail].map(IoSlice::new), offset, flags)?),
            Writing::Asynchronous => aio::write(self.file(), bytes, offset, flags),
            Writing::Mapped => {
                self.mapping().write(offset as usize, bytes);
                Ok(bytes.len())
            }
        }
    }

    fn read(&self, how: Reading, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let count = match how {
            Reading::Plain => self.file().read_at(&mut bytes, offset)?,
            Reading::Vectored => {
                let (head, tail) = bytes.split_at_mut(len / 3);
                rustix::io::preadv(self.file(), &mut [head, tail].map(IoSliceMut::new), offset)?
            }
            Reading::Asynchronous => aio::read(self.file(), &mut bytes, offset)?,
            Reading::Mapped => return Ok(self.mapping().read(offset as usize, len)),
            Reading::Sparsely => {
                return Ok(sys::read_sparsely(self.file()).into_iter().skip(offset as usize).take(len).collect());
            }
            Reading::ByCopy => {
                let copy = self.path.with_extension("copy");
                sys::copy_range((self.file(), offset), (&File::create(&copy)?, 0), len)?;
                return fs::read(&copy).and_then(|bytes| fs::remove_file(copy).map(|()| bytes));
            }
        };
        bytes.truncate(count);
        Ok(bytes)
    }
}
