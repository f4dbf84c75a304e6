//! Shard files: their names, and the checksummed frames that they are made of.
//!
//! A frame is one sector: a block of a symbol, then a checksum that holds only for that block of
//! that column of that stripe. So one read fetches data and proof together, and damage, like a
//! misplaced write, erases exactly the blocks that it touches.

use std::borrow::Cow;
use std::io;
use std::ops::Range;

use super::{Stripe, StripeId};
use crate::code::BLOCK_BYTES;
use crate::disk::{
    BackingFile, Buffer, DiskFiles, DiskId, Effort, Fault, Misses, Mode, Need, PoolId, SECTOR_BYTES, buffer, checksum,
    note_progress, u64_at,
};

const STRIPES_IN_BUCKET: u64 = 4096;
const FRAMES_AT_ONCE: usize = 256;
pub const PARTIAL_SUFFIX: &str = ".part";

/// A run of stripe ids whose shards share a folder on each disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bucket(pub u64);

impl Bucket {
    pub fn of(id: StripeId) -> Bucket {
        Bucket(id.0 / STRIPES_IN_BUCKET)
    }

    pub fn ids(self) -> Range<StripeId> {
        StripeId(self.0 * STRIPES_IN_BUCKET)..StripeId((self.0 + 1) * STRIPES_IN_BUCKET)
    }

    pub fn folder(self) -> String {
        format!("{:06x}", self.0)
    }

    pub fn parse(folder: &str) -> Option<Bucket> {
        let bucket = Bucket(u64::from_str_radix(folder, 16).ok().filter(|number| number >> 48 == 0)?);
        (bucket.folder() == folder).then_some(bucket)
    }
}

/// What the name of a shard's file says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardName {
    pub stripe: StripeId,
    pub salt: u32,
    pub column: usize,
}

/// A file found in a bucket.
pub enum Listed {
    Shard(ShardName),
    /// Left by a regeneration that did not finish.
    Partial,
    /// Not ours to touch.
    Stranger,
}

impl Listed {
    pub fn parse(file: &str) -> Listed {
        let shard = |file: &str| {
            let (stripe, rest) = file.strip_suffix(".shard")?.split_once('-')?;
            let (salt, column) = rest.split_once('.')?;
            let stripe = StripeId(u64::from_str_radix(stripe, 16).ok().filter(|id| id >> 60 == 0)?);
            let name = ShardName { stripe, salt: u32::from_str_radix(salt, 16).ok()?, column: column.parse().ok()? };
            (name.file() == file).then_some(name)
        };
        match file.strip_suffix(PARTIAL_SUFFIX) {
            Some(whole) => shard(whole).map_or(Listed::Stranger, |_| Listed::Partial),
            None => shard(file).map_or(Listed::Stranger, Listed::Shard),
        }
    }
}

impl ShardName {
    pub fn of(stripe: &Stripe, column: usize) -> ShardName {
        ShardName { stripe: stripe.id, salt: stripe.layout.salt, column }
    }

    pub fn file(&self) -> String {
        format!("{:09x}-{:08x}.{}.shard", self.stripe.0, self.salt, self.column)
    }

    pub fn path(&self) -> String {
        format!("{}/{}", Bucket::of(self.stripe).folder(), self.file())
    }

    /// Makes a [blank](super::Blanks), whose name is durable once its folder is flushed. Its zeros need
    /// no flush: nobody reads them, and ext4's next commit takes along the room that they lie in.
    pub fn make_blank(&self, files: &DiskFiles, bytes: u64) -> io::Result<()> {
        let file = files.create_in(&Bucket::of(self.stripe).folder(), &self.file())?;
        file.expect_len(bytes);
        let zeros = |_, frames: &mut [u8]| {
            frames.fill(0);
            Ok(())
        };
        write_frames(file.as_ref(), 0..(bytes / SECTOR_BYTES as u64) as u32, &zeros)?;
        files.gauge.note_written(bytes);
        Ok(())
    }
}

impl Stripe {
    /// Each shard's disk, and its path there.
    pub fn shard_paths(&self) -> impl Iterator<Item = (DiskId, String)> {
        self.columns().map(|(column, disk)| (disk, ShardName::of(self, column).path()))
    }
}

/// Consecutive blocks of one symbol. It gives up only bytes that were verified or decoded.
pub struct Blocks {
    bytes: Buffer,
    /// The blocks that are not, in order. They hold zeros.
    bad: Vec<u32>,
    /// Why those are not to be had.
    pub(super) cause: Fault,
}

impl Blocks {
    pub(super) fn new(mut bytes: Buffer, bad: Vec<u32>) -> Blocks {
        bad.iter().for_each(|&block| bytes[block as usize * BLOCK_BYTES..][..BLOCK_BYTES].fill(0));
        Blocks { bytes, bad, cause: Fault::DataLost }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn bad_blocks(&self) -> &[u32] {
        &self.bad
    }

    /// `None` if it is bad.
    fn block(&self, index: u32) -> Option<Cow<'_, [u8]>> {
        self.bad
            .binary_search(&index)
            .is_err()
            .then(|| self.bytes[index as usize * BLOCK_BYTES..][..BLOCK_BYTES].into())
    }

    /// Puts another run in place of the blocks from `first` on, which come after all bad ones so far.
    pub(super) fn set(&mut self, first: u32, run: &Blocks) {
        self.bytes[first as usize * BLOCK_BYTES..][..run.len()].copy_from_slice(&run.bytes);
        self.bad.extend(run.bad.iter().map(|block| first + block));
        if !run.bad.is_empty() && run.cause != Fault::DataLost {
            self.cause = run.cause;
        }
    }

    pub fn get(&self, range: Range<usize>) -> Result<&[u8], Fault> {
        let blocks = (range.start / BLOCK_BYTES) as u32..range.end.div_ceil(BLOCK_BYTES) as u32;
        match self.bad.iter().any(|block| blocks.contains(block)) {
            true => Err(self.cause),
            false => Ok(&self.bytes[range]),
        }
    }
}

/// Puts a shard's frames into a buffer, from the given one on.
pub trait Framer: Fn(u32, &mut [u8]) -> io::Result<()> {}

impl<T: Fn(u32, &mut [u8]) -> io::Result<()>> Framer for T {}

/// Reads and writes one shard. It is cheap to copy to a disk's worker.
#[derive(Clone, Copy)]
pub struct Shard {
    name: ShardName,
    mask: u64,
    frames: u32,
}

/// The bad frames of a read.
#[derive(Default)]
pub struct Flaws {
    /// Counted from the first frame read, in order.
    pub frames: Vec<u32>,
    pub misses: Misses,
    /// The file ends before the last of them.
    pub is_short: bool,
}

impl Shard {
    pub fn new(pool: PoolId, stripe: &Stripe, column: usize) -> Shard {
        let name = ShardName::of(stripe, column);
        let identity = [name.stripe.0, name.salt.into(), column as u64].map(u64::to_le_bytes);
        let frames = stripe.code.alpha() as u32 * stripe.layout.symbol_blocks;
        Shard { name, mask: checksum(pool.0, identity.as_flattened()), frames }
    }

    fn proof(&self, index: u32, block: &[u8]) -> u64 {
        checksum(0, block) ^ self.mask.wrapping_add(index.into())
    }

    /// Makes frames of blocks, from frame `first` on. Without a block, a frame fails its check.
    pub fn fill<'a>(&self, first: u32, frames: &mut [u8], block: impl Fn(u32) -> Option<Cow<'a, [u8]>>) {
        for (index, frame) in (first..).zip(frames.chunks_mut(SECTOR_BYTES)) {
            let Some(block) = block(index) else {
                frame.fill(0);
                continue;
            };
            frame[..BLOCK_BYTES].copy_from_slice(&block);
            let proof = self.proof(index, &frame[..BLOCK_BYTES]);
            frame[BLOCK_BYTES..].copy_from_slice(&proof.to_le_bytes());
        }
    }

    pub fn open(&self, files: &DiskFiles) -> io::Result<Box<dyn BackingFile>> {
        files.open(&self.name.path(), Mode::Read)
    }

    pub fn is_absent(&self, files: &DiskFiles) -> bool {
        files.stat(&self.name.path()).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// Writes a shard that no record names yet, and makes it durable.
    pub fn create(&self, files: &DiskFiles, framer: impl Framer) -> io::Result<()> {
        let folder = Bucket::of(self.name.stripe).folder();
        write_or_remove(files, &self.name.path(), || {
            let file = files.create_in(&folder, &self.name.file())?;
            file.expect_len(frame_offset(self.frames));
            write_frames(file.as_ref(), 0..self.frames, &framer)?;
            file.sync().map(|()| self.frames)
        })?;
        files.sync_folder(&folder)
    }

    /// Like [`Shard::create`], over a blank of this length.
    pub fn overwrite_blank(&self, files: &DiskFiles, blank_bytes: u64, framer: impl Framer) -> io::Result<()> {
        let Ok(file) = files.open(&self.name.path(), Mode::Write) else {
            return self.create(files, framer);
        };
        write_or_remove(files, &self.name.path(), || {
            write_frames(file.as_ref(), 0..self.frames, &framer)?;
            file.sync().map(|()| self.frames)
        })?;
        // Only now, since flushing a new length would cost all that was saved. A file that stays too long does no harm.
        if blank_bytes > frame_offset(self.frames) {
            let _ = file.set_len(frame_offset(self.frames));
        }
        Ok(())
    }

    /// Writes the same blocks of every row into a draft, from block `first` on.
    pub fn draft(&self, files: &DiskFiles, first: u32, rows: &[Blocks]) -> io::Result<()> {
        let (symbol_blocks, count) = (self.frames / rows.len() as u32, (rows[0].len() / BLOCK_BYTES) as u32);
        let block = |frame: u32| rows[(frame / symbol_blocks) as usize].block(frame % symbol_blocks - first);
        let framer = |first, frames: &mut [u8]| {
            self.fill(first, frames, block);
            Ok(())
        };
        write_or_remove(files, &self.draft_path(), || {
            let file = match first {
                0 => files
                    .create_unflushed(&Bucket::of(self.name.stripe).folder(), &(self.name.file() + PARTIAL_SUFFIX))
                    .inspect(|file| file.expect_len(frame_offset(self.frames))),
                _ => files.unflushed(&self.draft_path()),
            }?;
            // Whole rows follow each other, and go in one run.
            let len = if count == symbol_blocks { self.frames } else { count };
            for start in (first..self.frames).step_by(len.max(symbol_blocks) as usize) {
                write_frames(file.as_ref(), start..start + len, &framer)?;
            }
            // Some filesystems run out of room only in a flush, and only here can the write be tried again.
            if files.is_tight() {
                file.sync()?;
            }
            Ok(count * rows.len() as u32)
        })
    }

    /// Makes one bucket's finished drafts durable under their shards' names, all flushed together.
    /// One that may not overwrite takes only a name that is free. Says which have become shards.
    pub fn adopt_drafts(
        files: &DiskFiles,
        bucket: Bucket,
        drafts: &[(Shard, bool)],
    ) -> io::Result<Vec<io::Result<bool>>> {
        let flush = |(shard, _): &(Shard, bool)| files.flush(&shard.draft_path()).inspect(|()| note_progress());
        let rename = |(flushed, (shard, may_overwrite)): (io::Result<()>, &(Shard, bool))| {
            flushed?;
            let takes_name = *may_overwrite || shard.is_absent(files);
            if takes_name {
                files.rename(&shard.draft_path(), &shard.name.path())?;
            }
            Ok(takes_name)
        };
        let flushed: Vec<_> = drafts.iter().map(flush).collect();
        // After a flush, ext4 has nothing left to write for this.
        files.sync_name_of(&bucket.folder())?;
        let adopted = flushed.into_iter().zip(drafts).map(rename).collect();
        files.sync_folder(&bucket.folder()).map(|()| adopted)
    }

    pub fn draft_path(&self) -> String {
        self.name.path() + PARTIAL_SUFFIX
    }

    /// Overwrites bad frames where they lie, and says whether they then read.
    /// Each run starts at the given frame, and lists the blocks to write.
    pub fn patch(&self, files: &DiskFiles, patches: &[(u32, Blocks, Vec<u32>)]) -> io::Result<bool> {
        let stretches = || {
            let patches = patches.iter().map(|(first, run, blocks)| (*first, run, blocks.chunk_by(|a, b| a + 1 == *b)));
            patches.flat_map(|(first, run, stretches)| stretches.map(move |stretch| (first, run, stretch)))
        };
        files.with_room(Need::Shard, || {
            let file = files.open(&self.name.path(), Mode::Write)?;
            for (first, run, stretch) in stretches() {
                let mut frames = Buffer::new(stretch.len() * SECTOR_BYTES);
                self.fill(first + stretch[0], &mut frames, |frame| run.block(frame - first));
                file.write_at(frame_offset(first + stretch[0]), &frames)?;
            }
            file.sync()
        })?;
        let file = self.open(files)?;
        Ok(stretches().all(|(first, _, stretch)| {
            let frames = first + stretch[0]..first + stretch[0] + stretch.len() as u32;
            self.verify(file.as_ref(), frames, Effort::Quick).is_ok_and(|flaws| flaws.frames.is_empty())
        }))
    }

    /// Reads frames and packs their blocks together.
    pub fn read(&self, file: &dyn BackingFile, frames: Range<u32>, effort: Effort) -> io::Result<(Blocks, Flaws)> {
        let mut bytes = Buffer::new(frames.len() * SECTOR_BYTES);
        let mut flaws = Flaws::default();
        flaws.is_short = flaws.misses.read(file, frame_offset(frames.start), &mut bytes, effort)? < bytes.len();
        for at in 0..frames.len() {
            if !self.holds(frames.start + at as u32, &bytes[at * SECTOR_BYTES..]) {
                flaws.frames.push(at as u32);
            }
            bytes.copy_within(at * SECTOR_BYTES..at * SECTOR_BYTES + BLOCK_BYTES, at * BLOCK_BYTES);
        }
        bytes.truncate(frames.len() * BLOCK_BYTES);
        Ok((Blocks::new(bytes, flaws.frames.clone()), flaws))
    }

    /// Checks frames, keeping none.
    pub fn verify(&self, file: &dyn BackingFile, frames: Range<u32>, effort: Effort) -> io::Result<Flaws> {
        let mut bytes = Buffer::new(FRAMES_AT_ONCE.min(frames.len()) * SECTOR_BYTES);
        let mut flaws = Flaws::default();
        for first in frames.clone().step_by(FRAMES_AT_ONCE) {
            let bytes = &mut bytes[..FRAMES_AT_ONCE.min((frames.end - first) as usize) * SECTOR_BYTES];
            flaws.is_short |= flaws.misses.read(file, frame_offset(first), bytes, effort)? < bytes.len();
            let bad = (first..).zip(bytes.chunks(SECTOR_BYTES)).filter(|(index, frame)| !self.holds(*index, frame));
            flaws.frames.extend(bad.map(|(index, _)| index - frames.start));
        }
        Ok(flaws)
    }

    /// Reads frames as they are. Fails at the first flaw, and tells nobody of it.
    pub fn read_flawless(&self, file: &dyn BackingFile, first: u32, bytes: &mut [u8]) -> io::Result<()> {
        let is_whole = file.read_at(frame_offset(first), bytes)? == bytes.len()
            && (first..).zip(bytes.chunks(SECTOR_BYTES)).all(|(index, frame)| self.holds(index, frame));
        if is_whole { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    fn holds(&self, index: u32, frame: &[u8]) -> bool {
        u64_at(frame, BLOCK_BYTES) == self.proof(index, &frame[..BLOCK_BYTES])
    }
}

/// `write` returns how many frames it wrote.
fn write_or_remove(files: &DiskFiles, path: &str, write: impl Fn() -> io::Result<u32>) -> io::Result<()> {
    let written = files.with_room(Need::Shard, write);
    match written {
        Ok(frames) => files.gauge.note_written(frame_offset(frames)),
        // On a full disk the fragment would take the room that the metadata needs.
        Err(_) => drop(files.remove(path)),
    }
    files.measure_room();
    written.map(drop)
}

fn write_frames(file: &dyn BackingFile, frames: Range<u32>, framer: &impl Framer) -> io::Result<()> {
    // Every disk takes such a buffer at once. But on btrfs each write is an extent, so they are as long as memory allows.
    let step = (buffer::limit() / 128 / SECTOR_BYTES).next_power_of_two().clamp(FRAMES_AT_ONCE / 4, FRAMES_AT_ONCE);
    let mut bytes = Buffer::new(step.min(frames.len()) * SECTOR_BYTES);
    for first in frames.clone().step_by(step) {
        let bytes = &mut bytes[..step.min((frames.end - first) as usize) * SECTOR_BYTES];
        framer(first, bytes)?;
        file.write_at(frame_offset(first), bytes)?;
        note_progress();
    }
    Ok(())
}

fn frame_offset(index: u32) -> u64 {
    u64::from(index) * SECTOR_BYTES as u64
}
