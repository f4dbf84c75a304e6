//! What deleting some snapshots would free.

use std::collections::BTreeMap;

use super::catalog::SnapshotId;
use super::index::{Class, Search};
use super::old_extents::OldExtent;
use crate::disk::Fault;
use crate::meta::{Key, Table};
use crate::stripe::{Span, StateLock, StripeId};

const EXTENTS_AT_ONCE: usize = 1024;
/// Shared bytes beyond this many places count as not freed.
const MOST_EDGES: usize = 1 << 19;

/// One search for each series of doomed snapshots with no other between them. It finds the extents that only they have.
fn searches(table: &Table, doomed: &[SnapshotId]) -> Result<Vec<Search>, Fault> {
    let mut searches = Vec::<Search>::new();
    for &id in doomed {
        let newer = id.next().or_newer(table)?;
        match searches.last_mut().filter(|search| search.last.end == id) {
            Some(search) => (search.born.end, search.last.end) = (id, newer),
            None => {
                let older = SnapshotId(id.0 - 1).or_older(table)?;
                searches.push(Search { class: Class::Extent, born: older..id, last: id..newer });
            }
        }
    }
    Ok(searches)
}

/// Takes the snapshots oldest first, and counts bytes as they are stored.
pub fn freed_bytes(state: &StateLock, doomed: &[SnapshotId]) -> Result<u64, Fault> {
    let mut pending: Vec<_> =
        searches(&state.read().table, doomed)?.into_iter().map(|it| (it, Key::default())).collect();
    // Where the number of their references to shared bytes changes, and the sum of how many each says there are.
    let mut edges = BTreeMap::<(StripeId, u32), (i128, i128)>::new();
    let mut bytes = 0;
    while let Some((search, from)) = pending.pop() {
        let table = &state.read().table;
        let (found, next) = search.next(table, &from, EXTENTS_AT_ONCE)?;
        pending.extend(next.map(|next| (search, next)));
        for listed in found {
            for (part, sharing) in OldExtent::listed_as(table, &listed)?.extent.span.sharing(table)? {
                if sharing.extra == 0 {
                    bytes += u64::from(part.stored_bytes(table));
                } else if sharing.is_retained() && edges.len() < MOST_EDGES {
                    for (offset, sign) in [(part.offset, 1), (part.end(), -1)] {
                        let (own, all) = edges.entry((part.stripe, offset)).or_default();
                        (*own, *all) = (*own + sign, *all + sign * (i128::from(sharing.extra) + 1));
                    }
                }
            }
        }
    }
    let (mut own, mut all, mut start) = (0, 0, 0);
    for ((stripe, offset), change) in edges {
        if own > 0 && all == own * own {
            bytes += u64::from(Span { stripe, offset: start, len: offset - start }.stored_bytes(&state.read().table));
        }
        (own, all, start) = (own + change.0, all + change.1, offset);
    }
    Ok(bytes)
}
