//! One record of the journal.

use serde::{Deserialize, Serialize};

use super::key::MAX_KEY_BYTES;
use super::node::MAX_VALUE_BYTES;
use crate::disk::{Fault, checksum, decode, u64_at};

const MAGIC: &[u8; 8] = b"plyfs\0JR";
pub const HEADER_BYTES: usize = 48;
pub const MAX_BODY_BYTES: u64 = 256 << 20;

/// The start of a record: its place in the journal, and its body's length and checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub sequence: u64,
    /// The previous record's [`Header::link`], so that only its true successor can follow it.
    pub chain: u64,
    pub body_bytes: u64,
    pub body_checksum: u64,
}

impl Header {
    fn fields(&self) -> [[u8; 8]; 4] {
        [self.sequence, self.chain, self.body_bytes, self.body_checksum].map(u64::to_le_bytes)
    }

    pub fn link(&self, seed: u64) -> u64 {
        checksum(seed, self.fields().as_flattened())
    }

    pub fn to_bytes(self, seed: u64) -> Vec<u8> {
        [MAGIC, &self.link(seed).to_le_bytes(), self.fields().as_flattened()].concat()
    }

    pub fn parse(bytes: &[u8], seed: u64) -> Option<Header> {
        let bytes = bytes.get(..HEADER_BYTES).filter(|bytes| bytes.starts_with(MAGIC))?;
        let [link, sequence, chain, body_bytes, body_checksum] = [8, 16, 24, 32, 40].map(|at| u64_at(bytes, at));
        let header = Header { sequence, chain, body_bytes, body_checksum };
        (header.link(seed) == link && body_bytes <= MAX_BODY_BYTES).then_some(header)
    }
}

/// What one record carries.
#[derive(Serialize, Deserialize)]
pub struct Body<'a> {
    #[serde(borrow)]
    pub changes: Vec<Change<'a>>,
    #[serde(borrow)]
    pub attachments: Vec<Attachment<'a>>,
}

/// A key's new value, or its deletion.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Change<'a> {
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    /// `None` deletes the key.
    #[serde(borrow, with = "serde_bytes")]
    pub value: Option<&'a [u8]>,
}

/// Bytes that ride along in the journal but never enter the tree. They are gone after a checkpoint.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attachment<'a> {
    pub owner: u64,
    pub offset: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

impl<'a> Body<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Body<'a>, Fault> {
        let body: Body = decode(bytes, "journal record")?;
        let fits = |change: &Change| {
            change.key.len() <= MAX_KEY_BYTES && change.value.map_or(0, <[u8]>::len) <= MAX_VALUE_BYTES
        };
        if body.changes.iter().all(fits) { Ok(body) } else { Err(Fault::Malformed("journal record")) }
    }
}
