//! What deleting some snapshots would free.

use std::collections::BTreeMap;

use super::catalog::SnapshotId;
use super::index::{Class, Search};
use super::old_extents::OldExtent;
use crate::disk::Fault;
use crate::meta::{Key, Table};
use crate::stripe::{Span, StateLock, StripeId};

const EXTENTS_AT_ONCE: usize = 1024;
const RUNS_AT_ONCE: usize = 1024;
/// An extent with more runs than this is left to the one pass over the runs at the end.
const RUNS_FOR_EACH_EXTENT: usize = if cfg!(test) { 1 } else { 8 };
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
    // Where the number of their references to shared bytes changes.
    let mut edges = BTreeMap::<(StripeId, u32), i64>::new();
    let mut bytes = 0;
    while let Some((search, from)) = pending.pop() {
        let table = &state.read().table;
        let (found, next) = search.next(table, &from, EXTENTS_AT_ONCE)?;
        pending.extend(next.map(|next| (search, next)));
        for listed in found {
            let span = OldExtent::listed_as(table, &listed)?.extent.span;
            let parts = span.sharing(table, RUNS_FOR_EACH_EXTENT)?;
            let mut shared = Vec::from_iter(rest_of(span, &parts));
            for (part, sharing) in parts {
                bytes += if sharing.extra == 0 { u64::from(part.stored_bytes(table)) } else { 0 };
                shared.extend((sharing.extra > 0 && sharing.is_retained()).then_some(part));
            }
            for part in shared.into_iter().take(MOST_EDGES.saturating_sub(edges.len())) {
                *edges.entry((part.stripe, part.offset)).or_default() += 1;
                *edges.entry((part.stripe, part.end())).or_default() -= 1;
            }
        }
    }
    let (mut own, mut start) = (0, 0);
    for ((stripe, offset), change) in edges {
        let mut rest = (own > 0).then(|| Span { stripe, offset: start, len: offset - start });
        while let Some(span) = rest {
            let table = &state.read().table;
            let parts = span.sharing(table, RUNS_AT_ONCE)?;
            let only_theirs = parts.iter().filter(|(_, sharing)| sharing.extra == own as u64 - 1);
            bytes += only_theirs.map(|(part, _)| u64::from(part.stored_bytes(table))).sum::<u64>();
            rest = rest_of(span, &parts);
        }
        (own, start) = (own + change, offset);
    }
    Ok(bytes)
}

/// What follows these first parts of a span.
fn rest_of<T>(span: Span, parts: &[(Span, T)]) -> Option<Span> {
    let done = parts.last().map_or(span.len, |(last, _)| last.end() - span.offset);
    (done < span.len).then(|| span.part(done, span.len - done))
}
