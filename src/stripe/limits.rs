//! How the memory budget is shared out.

/// The shares leave about a tenth for threads, requests and the allocator.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    memory_bytes: usize,
}

impl Limits {
    /// Stripes that may be in memory at once, open or being sealed.
    pub const UNSEALED_STRIPES: usize = 5;

    pub fn new(memory_bytes: u64) -> Limits {
        Limits { memory_bytes: memory_bytes.try_into().unwrap_or(usize::MAX) }
    }

    /// Data in one stripe.
    pub fn stripe_bytes(&self) -> usize {
        self.memory_bytes / 16
    }

    pub fn read_ahead_bytes(&self) -> usize {
        self.memory_bytes / 16 * 3
    }

    /// Symbols read only to compute others.
    pub fn decode_bytes(&self) -> usize {
        self.memory_bytes / 16 * 3
    }

    /// The large buffers of all the above, idle ones included.
    pub fn buffer_bytes(&self) -> usize {
        self.memory_bytes / 2
    }

    pub fn page_cache_bytes(&self) -> usize {
        self.memory_bytes / 12
    }

    /// Metadata changes that start a checkpoint. Half as much again makes writers wait for it.
    pub fn table_bytes(&self) -> usize {
        (self.memory_bytes / 24).min(64 << 20)
    }
}
