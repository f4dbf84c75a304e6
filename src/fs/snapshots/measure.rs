//! What deleting one snapshot would free.

use std::collections::BTreeMap;

use super::catalog::SnapshotId;
use super::index::{Class, Search};
use super::old_extents::OldExtent;
use crate::disk::Fault;
use crate::meta::Key;
use crate::stripe::{Span, StateLock, StripeId};

const EXTENTS_AT_ONCE: usize = 1024;
/// Shared bytes beyond this many places count as not freed.
const MOST_EDGES: usize = 1 << 19;

/// In bytes as they are stored.
pub fn unique_bytes(state: &StateLock, id: SnapshotId) -> Result<u64, Fault> {
    let older = SnapshotId(id.0 - 1).or_older(&state.read().table)?;
    let newer = id.next().or_newer(&state.read().table)?;
    let search = Search { class: Class::Extent, born: older..id, last: id..newer };
    // Where the number of its references to shared bytes changes, and the sum of how many each says there are.
    let mut edges = BTreeMap::<(StripeId, u32), (i128, i128)>::new();
    let (mut bytes, mut next) = (0, Some(Key::default()));
    while let Some(from) = next {
        let table = &state.read().table;
        let found;
        (found, next) = search.next(table, &from, EXTENTS_AT_ONCE)?;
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
