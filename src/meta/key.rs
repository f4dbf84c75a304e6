//! Keys: bytes that sort like the numbers and names they are made of.

use std::borrow::Borrow;
use std::ops::Deref;

use smallvec::SmallVec;

use crate::disk::Fault;

pub const MAX_KEY_BYTES: usize = 512;

/// A key of the map, or a prefix of keys, built part by part.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(SmallVec<[u8; 24]>);

impl Key {
    pub fn new(tag: u8) -> Key {
        Key::default().tag(tag)
    }

    pub fn tag(mut self, tag: u8) -> Key {
        self.0.push(tag);
        self
    }

    /// A length byte, then the number's significant bytes, high first.
    pub fn number(self, number: u64) -> Key {
        let unused = number.leading_zeros() as usize / 8;
        self.tag((8 - unused) as u8).bytes(&number.to_be_bytes()[unused..])
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Key {
        self.0.extend_from_slice(bytes);
        self
    }

    /// Reads what follows this prefix in `key`.
    pub fn rest<'a>(&self, key: &'a [u8]) -> KeyReader<'a> {
        KeyReader(key.get(self.len()..).unwrap_or_default())
    }
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Key {
        Key(SmallVec::from_slice(bytes))
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// Takes a key apart, in the order in which it was built.
pub struct KeyReader<'a>(&'a [u8]);

impl<'a> KeyReader<'a> {
    /// Numbers in keys stay below 2^63, so a reader can add to them.
    pub fn number(&mut self) -> Result<u64, Fault> {
        let malformed = Fault::Malformed("key");
        let (&len, rest) = self.0.split_first().filter(|(len, _)| **len <= 8).ok_or(malformed)?;
        let (digits, rest) = rest.split_at_checked(len.into()).ok_or(malformed)?;
        self.0 = rest;
        let number = digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit));
        // Only the shortest spelling, or a scan that resumes by number could go round for ever.
        if digits.first() == Some(&0) || number >> 63 != 0 { Err(malformed) } else { Ok(number) }
    }

    pub fn tag(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn remainder(&self) -> &'a [u8] {
        self.0
    }
}
