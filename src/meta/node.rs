//! One page of the tree.

use super::key::MAX_KEY_BYTES;
use crate::disk::label::PagePointer;
use crate::disk::{Fault, u64_at};

pub const PAGE_BYTES: usize = 16 << 10;
pub const MAX_VALUE_BYTES: usize = 3 << 10;
pub const MAX_HEIGHT: u8 = 16;
/// Height, a zero, and the number of entries.
const HEADER_BYTES: usize = 4;
/// The lengths of key and value.
const ENTRY_HEADER_BYTES: usize = 4;
const POINTER_BYTES: usize = 12;
pub const ROOM_BYTES: usize = PAGE_BYTES - HEADER_BYTES;

/// A page of at least one entry, in key order. Above the leaves, each is a child's first key and pointer.
pub struct Node {
    page: Box<[u8]>,
    starts: Box<[u16]>,
}

pub fn entry_bytes(key: &[u8], value: &[u8]) -> usize {
    ENTRY_HEADER_BYTES + key.len() + value.len()
}

pub fn pointer_value(pointer: PagePointer) -> Vec<u8> {
    [&pointer.checksum.to_le_bytes()[..], &pointer.page.to_le_bytes()].concat()
}

pub fn parse_pointer(value: &[u8], height: u8) -> PagePointer {
    PagePointer { checksum: u64_at(value, 0), page: (u64_at(value, 4) >> 32) as u32, height }
}

fn u16_at(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

impl Node {
    /// The entries must fit in [`ROOM_BYTES`].
    pub fn build<'a>(height: u8, entries: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Node {
        let mut page = Vec::with_capacity(PAGE_BYTES);
        page.extend([height, 0, 0, 0]);
        let mut starts = Vec::new();
        for (key, value) in entries {
            starts.push(page.len() as u16);
            page.extend((key.len() as u16).to_le_bytes());
            page.extend((value.len() as u16).to_le_bytes());
            page.extend_from_slice(key);
            page.extend_from_slice(value);
        }
        assert!(page.len() <= PAGE_BYTES, "entries overflow a page");
        page[2..4].copy_from_slice(&(starts.len() as u16).to_le_bytes());
        page.resize(PAGE_BYTES, 0);
        Node { page: page.into(), starts: starts.into() }
    }

    pub fn parse(page: &[u8], height: u8) -> Result<Node, Fault> {
        let malformed = Err(Fault::Malformed("tree page"));
        if page.len() != PAGE_BYTES || page[0] != height || height > MAX_HEIGHT {
            return malformed;
        }
        let mut starts = Vec::new();
        let mut at = HEADER_BYTES;
        for _ in 0..u16_at(page, 2) {
            if at + ENTRY_HEADER_BYTES > PAGE_BYTES {
                return malformed;
            }
            let (key, value) = (u16_at(page, at), u16_at(page, at + 2));
            starts.push(at as u16);
            at += ENTRY_HEADER_BYTES + key + value;
            let value_fits = if height == 0 { value <= MAX_VALUE_BYTES } else { value == POINTER_BYTES };
            if at > PAGE_BYTES || key > MAX_KEY_BYTES || !value_fits {
                return malformed;
            }
        }
        let node = Node { page: page.into(), starts: starts.into() };
        if node.len() == 0 || (1..node.len()).any(|i| node.key(i - 1) >= node.key(i)) {
            return malformed;
        }
        Ok(node)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.page
    }

    pub fn height(&self) -> u8 {
        self.page[0]
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }

    fn key_at(&self, start: u16) -> &[u8] {
        let start = usize::from(start);
        &self.page[start + ENTRY_HEADER_BYTES..][..u16_at(&self.page, start)]
    }

    pub fn key(&self, index: usize) -> &[u8] {
        self.key_at(self.starts[index])
    }

    pub fn value(&self, index: usize) -> &[u8] {
        let start = usize::from(self.starts[index]);
        let value_start = start + ENTRY_HEADER_BYTES + u16_at(&self.page, start);
        &self.page[value_start..][..u16_at(&self.page, start + 2)]
    }

    pub fn child(&self, index: usize) -> PagePointer {
        parse_pointer(self.value(index), self.height() - 1)
    }

    pub fn children(&self) -> impl Iterator<Item = PagePointer> {
        (0..self.len()).map(|index| self.child(index))
    }

    /// How many keys are at most `key`.
    pub fn count_up_to(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|&start| self.key_at(start) <= key)
    }
}
