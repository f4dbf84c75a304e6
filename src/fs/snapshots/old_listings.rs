//! Listing a directory as a snapshot has it, without walking through the entries of all other times.
//!
//! Old entries are indexed in an interval tree over the snapshots' ids. An entry lies in the smallest aligned block of
//! ids that holds its lifetime. A snapshot is in one block of each size, and the entries of one block existed together.

use std::collections::BTreeMap;
use std::ops::Range;

use super::catalog::SnapshotId;
use super::index::{Lifetime, Listed};
use super::versions::{self, View};
use crate::disk::{Fault, decode};
use crate::fs::Ino;
use crate::fs::keys::{self, Part};
use crate::meta::{Direction, Key, Table};

type Result<T> = std::result::Result<T, Fault>;

const KEYS_AT_ONCE: usize = if cfg!(test) { 4 } else { 128 };
const ID_BITS: u8 = 23;

fn prefix(dir: Ino) -> Key {
    Key::new(b'Y').number(dir.0)
}

/// The block of 2^`level` ids that has this one.
fn block(dir: Ino, level: u8, id: SnapshotId) -> Key {
    prefix(dir).tag(level).number((id.0 >> level).into())
}

/// The key that indexes an old value, if that is one of a listing. Its value is the lifetime's `born`.
pub fn index_key(Listed { lifetime: Lifetime { born, last }, key }: &Listed) -> Option<Key> {
    let (dir, _, cookie) = keys::parse(key).filter(|&(_, part, _)| part == Part::Listing as u8)?;
    let level = (u32::BITS - (born.next().0 ^ last.0).leading_zeros()).min(ID_BITS.into()) as u8;
    Some(block(dir, level, *last).number({ cookie }.number().ok()?).number(last.0.into()))
}

/// Up to `limit` cookies in the range that a directory has in a snapshot, in order, each with its entry.
pub fn entries<T: serde::de::DeserializeOwned>(
    table: &Table,
    (dir, snapshot): (Ino, SnapshotId),
    mut cookies: Range<u64>,
    limit: usize,
) -> Result<Vec<(u64, T)>> {
    let (listing, mut found) = (keys::part(dir, Part::Listing), Vec::new());
    let (view, key_of) = (View::of(table, dir.seen_in(Some(snapshot))), |cookie| listing.clone().number(cookie));
    let top_level = table.last(&prefix(dir), &prefix(dir).tag(u8::MAX), |key, _| Ok(prefix(dir).rest(key).tag()))?;
    while !cookies.is_empty() && found.len() < limit {
        let mut page = Page { cookies: cookies.clone(), entries: BTreeMap::new() };
        page.take_from(table, &listing, |cookie, _, value| {
            let is_unchanged = !versions::has_changed(table, &key_of(cookie), (snapshot, None))?;
            is_unchanged.then(|| decode(value, "directory entry")).transpose()
        })?;
        for level in top_level.flatten().into_iter().flat_map(|top| 0..=top.min(ID_BITS)) {
            page.take_from(table, &block(dir, level, snapshot), |cookie, rest, value| {
                let last = SnapshotId::parse(Key::default().rest(rest).number()?)?;
                let is_there = Lifetime { born: decode(value, "old value")?, last }.has(snapshot);
                if is_there { view.get(&key_of(cookie), "directory entry") } else { Ok(None) }
            })?;
        }
        cookies.start = page.cookies.end;
        found.extend(page.entries.into_iter().take_while(|&(cookie, _)| cookie < cookies.start));
    }
    found.truncate(limit);
    Ok(found)
}

/// The entries in a range of cookies. The range shrinks to what one look at each source of entries covers.
struct Page<T> {
    cookies: Range<u64>,
    entries: BTreeMap<u64, T>,
}

impl<T> Page<T> {
    /// Each key has a cookie after `prefix`. `pick` gets that, the rest of the key and the value.
    fn take_from(
        &mut self,
        table: &Table,
        prefix: &Key,
        mut pick: impl FnMut(u64, &[u8], &[u8]) -> Result<Option<T>>,
    ) -> Result<()> {
        let (from, mut looked) = (prefix.clone().number(self.cookies.start), 0);
        table.scan(prefix, &from, Direction::Forward, |key, value| {
            let mut rest = prefix.rest(key);
            let cookie = rest.number()?;
            if cookie >= self.cookies.end {
                return Ok(false);
            }
            self.entries.extend(pick(cookie, rest.remainder(), value)?.map(|entry| (cookie, entry)));
            looked += 1;
            if looked == KEYS_AT_ONCE {
                self.cookies.end = cookie + 1;
            }
            Ok(true)
        })
    }
}
