//! How the memory budget is shared out.

/// For the program, its threads and their requests, however small the budget.
const FIXED_BYTES: usize = 40 << 20;
const THREAD_BYTES: usize = 8 << 20;

/// The sizes that follow from the `memory` option.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    memory_bytes: usize,
}

impl Limits {
    /// Stripes that may be in memory at once, open or being sealed.
    pub const UNSEALED_STRIPES: usize = 4;

    pub fn new(memory_bytes: u64) -> Limits {
        Limits { memory_bytes: memory_bytes.try_into().unwrap_or(usize::MAX) }
    }

    /// The large buffers of all that is written, read ahead, decoded and repaired, idle ones included.
    pub fn buffer_bytes(&self) -> usize {
        (self.memory_bytes.saturating_sub(FIXED_BYTES) / 32 * 25).max(self.memory_bytes / 4)
    }

    /// One stripe with its parity.
    pub fn coded_stripe_bytes(&self) -> usize {
        self.buffer_bytes() / 4 * 3
    }

    /// As many of `most` threads as the budget pays for. Each holds a few MiB while it serves a read.
    pub fn threads(&self, most: usize) -> usize {
        most.min(self.memory_bytes / THREAD_BYTES).max(1)
    }

    /// Decompressed runs that are kept, at up to 128 KiB each.
    pub fn cached_runs(&self) -> usize {
        (self.memory_bytes >> 23).min(256)
    }

    pub fn page_cache_bytes(&self) -> usize {
        self.memory_bytes / 12
    }

    /// Metadata changes that start a checkpoint. Half as much again makes writers wait for it.
    pub fn table_bytes(&self) -> usize {
        (self.memory_bytes / 24).min(64 << 20)
    }
}
