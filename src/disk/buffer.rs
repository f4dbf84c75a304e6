//! Sector-aligned memory. Large buffers are reused, since touching fresh pages costs more than coding them.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::SECTOR_BYTES;

/// Below this the allocator does as well as the free list.
const SMALL_BYTES: usize = 64 << 10;

static FREE_LIST: Mutex<FreeList> =
    Mutex::new(FreeList { idle: Vec::new(), mapped_bytes: 0, limit_bytes: 256 << 20, quiet_calls: 0 });

struct FreeList {
    /// Oldest first.
    idle: Vec<MmapMut>,
    /// Idle and in use together.
    mapped_bytes: usize,
    limit_bytes: usize,
    quiet_calls: u32,
}

impl FreeList {
    fn shed_down_to(&mut self, bytes: usize) -> Vec<MmapMut> {
        let mut count = 0;
        while self.mapped_bytes > bytes && count < self.idle.len() {
            self.mapped_bytes -= self.idle[count].len();
            count += 1;
        }
        self.idle.drain(..count).collect()
    }
}

/// Idle buffers are kept only while they and those in use stay under this.
pub fn set_limit(bytes: usize) {
    FREE_LIST.lock().limit_bytes = bytes;
}

pub fn limit() -> usize {
    FREE_LIST.lock().limit_bytes
}

/// Gives the idle buffers back to the system, once many calls in a row have seen none taken.
pub fn release_unused() {
    const QUIET_CALLS: u32 = 30;
    let mut free_list = FREE_LIST.lock();
    free_list.quiet_calls = free_list.quiet_calls.saturating_add(1);
    let shed = (free_list.quiet_calls >= QUIET_CALLS).then(|| free_list.shed_down_to(0));
    drop(free_list);
    drop(shed);
}

/// Aligned bytes that start with whatever an earlier user left in them.
pub struct Buffer {
    memory: Memory,
    len: usize,
}

enum Memory {
    Small { bytes: Vec<u8>, start: usize },
    Mapped(MmapMut),
}

impl Buffer {
    pub fn new(len: usize) -> Buffer {
        if len > SMALL_BYTES
            && let Some(map) = take_or_map(Buffer::memory_bytes(len))
        {
            return Buffer { memory: Memory::Mapped(map), len };
        }
        let bytes = vec![0; len + SECTOR_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % SECTOR_BYTES;
        Buffer { memory: Memory::Small { bytes, start }, len }
    }

    /// What a buffer takes. Sizes are few, so that one can be reused, and closer together the larger they are.
    pub fn memory_bytes(len: usize) -> usize {
        const HUGE_PAGE_BYTES: usize = 2 << 20;
        match len {
            ..=SMALL_BYTES => len + SECTOR_BYTES,
            _ if len <= HUGE_PAGE_BYTES => len.next_power_of_two(),
            _ => len.next_multiple_of(len.next_power_of_two() / 16),
        }
    }

    /// A copy of `bytes`, with zeros up to a multiple of `multiple`.
    pub fn padded(bytes: &[u8], multiple: usize) -> Buffer {
        let mut buffer = Buffer::new(bytes.len().next_multiple_of(multiple));
        buffer[..bytes.len()].copy_from_slice(bytes);
        buffer[bytes.len()..].fill(0);
        buffer
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

fn take_or_map(size: usize) -> Option<MmapMut> {
    let mut free_list = FREE_LIST.lock();
    free_list.quiet_calls = 0;
    if let Some(at) = free_list.idle.iter().rposition(|map| map.len() == size) {
        return Some(free_list.idle.remove(at));
    }
    let map = MmapMut::map_anon(size).ok()?;
    // Only a hint: huge pages make direct I/O cheaper where the kernel offers them.
    let _ = map.advise(Advice::HugePage);
    free_list.mapped_bytes += size;
    let limit = free_list.limit_bytes;
    let shed = free_list.shed_down_to(limit);
    drop(free_list);
    drop(shed);
    Some(map)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let empty = Memory::Small { bytes: Vec::new(), start: 0 };
        if let Memory::Mapped(map) = std::mem::replace(&mut self.memory, empty) {
            let mut free_list = FREE_LIST.lock();
            if free_list.mapped_bytes > free_list.limit_bytes {
                free_list.mapped_bytes -= map.len();
            } else {
                free_list.idle.push(map);
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Small { bytes, start } => &bytes[*start..][..self.len],
            Memory::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Small { bytes, start } => &mut bytes[*start..][..self.len],
            Memory::Mapped(map) => &mut map[..self.len],
        }
    }
}
