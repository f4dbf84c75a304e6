//! Compressing a stripe's data just before it is written. Until then all bytes count in full.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use derive_new::new;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::data::StripeData;
use super::runs::{RUN_BYTES, RunSize};
use super::{Owners, Reference, StateLock, StripeId};
use crate::disk::{Fault, Host};

const REFERENCES_AT_ONCE: usize = 2048;
const MOST_THREADS: usize = 8;
const SAMPLED_ALONE: u32 = 4096;
/// A run that saves less than this part of itself is not worth the time that reading it would take.
const LEAST_SAVING: usize = 32;

/// One of zstd's levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Level(i8);

impl Level {
    pub const DEFAULT: Level = Level(3);
    pub const ALL: RangeInclusive<i8> = -15..=19;
    const STRONGER: [Level; 3] = [Level::DEFAULT, Level(9), Level(19)];

    /// As in zstd, 0 is the default.
    pub fn new(level: i8) -> Option<Level> {
        Level::ALL.contains(&level).then_some(if level == 0 { Level::DEFAULT } else { Level(level) })
    }
}

impl std::fmt::Display for Level {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "zstd:{}", self.0)
    }
}

/// What is to become of some of a stripe's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Plain,
    /// With the place of its first byte in its owner.
    ToCompress(u64),
    /// The same for bytes that were compressed before. They must not grow for failing the sample.
    ToRecompress(u64),
    /// It is a frame already, of so many bytes.
    Frame(u32),
}

impl Form {
    /// The place in its owner, if it is to be compressed.
    pub fn position(self) -> Option<u64> {
        if let Form::ToCompress(position) | Form::ToRecompress(position) = self { Some(position) } else { None }
    }
}

/// The next so many bytes of a stripe's data.
pub type Stretch = (u32, Form);

/// A stripe's data as it goes to the disks.
pub struct Packed {
    pub data: Arc<StripeData>,
    pub sizes: Vec<RunSize>,
}

/// Whether a sample has bytes so unevenly spread that compressing is worth a try.
fn looks_compressible(bytes: &[u8]) -> bool {
    const PLACES: usize = 32;
    const BYTES_AT_EACH: usize = 32;
    let (mut seen, mut count, mut pairs) = ([0u16; 256], 0, 0);
    for (index, place) in bytes.chunks(bytes.len().div_ceil(PLACES).max(1)).enumerate() {
        // Even steps show what repeats, and uneven ones what pages have behind their heads.
        let skip = index % 2 * place.len().saturating_sub(BYTES_AT_EACH) * index / PLACES;
        for &byte in place[skip..].iter().take(BYTES_AT_EACH) {
            (count, pairs) = (count + 1, pairs + usize::from(seen[usize::from(byte)]));
            seen[usize::from(byte)] += 1;
        }
    }
    // Of the pairs of random bytes, 1 in 256 are alike.
    count < 2 * PLACES || pairs * 216 > count * (count - 1) / 2
}

/// Keeps files that will not shrink out of their neighbours' runs. Overwriting them then gives their room back.
fn sift(data: &StripeData, stretches: &[Stretch]) -> Vec<Stretch> {
    let mut end = 0;
    let sifted = |&(len, form): &Stretch| {
        end += len;
        let is_sampled = matches!(form, Form::ToCompress(_)) && (SAMPLED_ALONE..=RUN_BYTES).contains(&len);
        (len, if is_sampled && !looks_compressible(&data.bytes(end - len..end)) { Form::Plain } else { form })
    };
    stretches.iter().map(sifted).collect()
}

/// Short stretches share a run. A long one is cut where its owner has a multiple of a run, so that no page lies in two.
fn cut(stretches: &[Stretch]) -> Vec<(Range<u32>, Form)> {
    let (mut runs, mut at, mut is_open) = (Vec::<(Range<u32>, Form)>::new(), 0, false);
    for &(len, form) in stretches.iter().filter(|(len, _)| *len > 0) {
        let end = at + len;
        match (runs.last_mut(), form.position()) {
            (Some((run, Form::Plain)), _) if form == Form::Plain => run.end = end,
            (Some((run, joint)), Some(_)) if is_open && end - run.start <= RUN_BYTES => {
                (run.end, *joint) = (end, if matches!(form, Form::ToRecompress(_)) { form } else { *joint });
            }
            (_, Some(position)) if len > RUN_BYTES => {
                let mut next = at + RUN_BYTES - (position % u64::from(RUN_BYTES)) as u32;
                while at < end {
                    runs.push((at..next.min(end), form));
                    (at, next) = (next, next + RUN_BYTES);
                }
            }
            _ => runs.push((at..end, form)),
        }
        (at, is_open) = (end, form.position().is_some() && len <= RUN_BYTES);
    }
    runs
}

/// Knows what is to be compressed, and does it.
#[derive(new)]
pub struct Compressor {
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    owners: Owners,
    /// For new bytes whose owner has no wish.
    #[new(default)]
    for_new: Mutex<Option<Level>>,
    /// For plain bytes that are moved.
    #[new(default)]
    for_stored: Mutex<Option<Level>>,
}

impl Compressor {
    pub fn set_for_new(&self, level: Option<Level>) {
        *self.for_new.lock() = level;
    }

    pub fn set_for_stored(&self, level: Option<Level>) {
        *self.for_stored.lock() = level;
    }

    pub(super) fn takes_stored(&self) -> bool {
        self.for_stored.lock().is_some()
    }

    fn takes_new(&self, wish: Option<bool>) -> bool {
        wish.unwrap_or_else(|| self.for_new.lock().is_some())
    }

    /// Whether some of a write's bytes are likely to be compressed.
    pub fn is_promising(&self, wish: Option<bool>, bytes: &[u8]) -> bool {
        self.takes_new(wish) && bytes.chunks(RUN_BYTES as usize).any(looks_compressible)
    }

    /// What becomes of plain bytes of this owner when they are moved.
    pub(super) fn form_when_moved(&self, object: u64, position: u64) -> Form {
        let is_wanted = self.takes_stored() && (self.owners.wish)(&self.state.read().table, object) != Some(false);
        if is_wanted { Form::ToCompress(position) } else { Form::Plain }
    }

    /// Goes by the references to a closed stripe. Should they change meanwhile, some bytes only get another form.
    pub(super) fn stretches_of(&self, id: StripeId, len: u32) -> Result<Vec<Stretch>, Fault> {
        let (mut stretches, mut at, mut last) = (Vec::new(), 0, None);
        // Dead bytes go with those before them.
        let mut form = Form::ToCompress(0);
        loop {
            let table = &self.state.read().table;
            let references = Reference::list(table, id, last.as_ref(), REFERENCES_AT_ONCE)?;
            let mut end = last.map_or(0, |last: Reference| last.span.end());
            for Reference { span, owner } in references.iter().filter(|reference| reference.span.end() <= len) {
                if span.offset >= end.max(at) {
                    stretches.push((span.offset - at, form));
                    let is_wanted = self.takes_new((self.owners.wish)(table, owner.object));
                    (at, form) = (span.offset, if is_wanted { Form::ToCompress(owner.position) } else { Form::Plain });
                }
                end = end.max(span.end());
            }
            last = references.last().copied();
            if references.len() < REFERENCES_AT_ONCE {
                stretches.push((len - at, form));
                return Ok(stretches);
            }
        }
    }

    /// The stretches must add up to the data. Whatever zstd fails at stays as it is.
    pub(super) fn pack(&self, data: Arc<StripeData>, stretches: &[Stretch]) -> Packed {
        self.pack_at(self.level(), data, stretches)
    }

    /// The same for bytes that took `stored_bytes` before. They may have had a higher level, and must not grow.
    pub(super) fn repack(&self, data: Arc<StripeData>, stretches: &[Stretch], stored_bytes: u64) -> Packed {
        let level = self.level();
        let mut packed = self.pack_at(level, data.clone(), stretches);
        for stronger in Level::STRONGER.into_iter().filter(|stronger| stronger.0 > level.0) {
            if u64::from(packed.data.len()) > stored_bytes {
                drop(packed);
                packed = self.pack_at(stronger, data.clone(), stretches);
            }
        }
        packed
    }

    fn level(&self) -> Level {
        self.for_stored.lock().or(*self.for_new.lock()).unwrap_or(Level::DEFAULT)
    }

    fn pack_at(&self, level: Level, data: Arc<StripeData>, stretches: &[Stretch]) -> Packed {
        let runs = cut(&sift(&data, stretches));
        let todo: Vec<usize> = (0..runs.len()).filter(|&at| runs[at].1.position().is_some()).collect();
        let places: Vec<_> = runs.iter().map(|(range, _)| range.clone()).collect();
        let output = Mutex::new((StripeData::after(data.clone(), data.len() as usize / 4), places));
        let next = AtomicUsize::new(0);
        let work = || {
            let level = level.0.clamp(*Level::ALL.start(), *Level::ALL.end());
            let Ok(mut zstd) = zstd::bulk::Compressor::new(level.into()) else { return };
            let mut frame = vec![0; RUN_BYTES as usize];
            while let Some(&index) = todo.get(next.fetch_add(1, Relaxed)) {
                let plain = data.bytes(runs[index].0.clone());
                let room = &mut frame[..plain.len() - plain.len().div_ceil(LEAST_SAVING)];
                if (matches!(runs[index].1, Form::ToRecompress(_)) || looks_compressible(&plain))
                    && let Ok(len) = zstd.compress_to_buffer(&plain, room)
                {
                    let (output, places) = &mut *output.lock();
                    places[index] = output.len()..output.len() + len as u32;
                    output.push(&frame[..len]);
                }
            }
        };
        let cores = || thread::available_parallelism().map_or(1, usize::from);
        let threads = if self.host.threaded() && todo.len() > 4 { cores().min(MOST_THREADS) } else { 1 };
        thread::scope(|scope| {
            // If no thread can be had, the others do its share.
            (1..threads).for_each(|_| drop(thread::Builder::new().name("compress".into()).spawn_scoped(scope, work)));
            if !todo.is_empty() {
                work();
            }
        });
        let (mut output, places) = output.into_inner();
        let size = |((range, form), place): (&(Range<u32>, Form), &Range<u32>)| RunSize {
            plain_bytes: if let Form::Frame(bytes) = *form { bytes } else { range.len() as u32 },
            stored_bytes: place.len() as u32,
        };
        let mut sizes: Vec<_> = runs.iter().zip(&places).map(size).collect();
        sizes.dedup_by(|next, size| {
            let (joins, bytes) = (!next.is_compressed() && !size.is_compressed(), size.plain_bytes + next.plain_bytes);
            joins.then(|| *size = RunSize { plain_bytes: bytes, stored_bytes: bytes }).is_some()
        });
        if output.len() == data.len() {
            return Packed { data, sizes };
        }
        output.arrange(places.into_iter());
        Packed { data: Arc::new(output), sizes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_bytes_are_told_from_text_by_a_sample() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [4096, 100_000, RUN_BYTES as usize].repeat(100) {
            let mut bytes = vec![0; len];
            rng.fill(&mut bytes);
            assert!(!looks_compressible(&bytes));
            let mut pages = bytes.clone();
            pages.chunks_mut(4096).for_each(|page| page.iter_mut().skip(1024).for_each(|byte| *byte = 0));
            assert!(looks_compressible(&pages));
            bytes.iter_mut().for_each(|byte| *byte &= 0x7f);
            assert!(looks_compressible(&bytes));
        }
    }

    #[test]
    fn small_files_share_a_run_and_large_ones_are_cut_at_their_own_multiples() {
        let (new, most) = (Form::ToCompress(0), RUN_BYTES);
        let stretches =
            [(10, new), (20, new), (most, new), (5, Form::Plain), (2 * most, Form::ToCompress(100)), (1, new)];
        let lengths: Vec<_> = cut(&stretches).iter().map(|(range, _)| range.len() as u32).collect();
        assert_eq!(lengths, [30, most, 5, most - 100, most, 100, 1]);
    }
}
