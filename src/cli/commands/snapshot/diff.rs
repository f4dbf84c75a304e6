//! `plyfs snapshot diff`

use std::ffi::OsString;

use super::{ask, garbled};
use crate::cli::Failure;
use crate::cli::access::Mounted;
use crate::cli::output::say;
use crate::mount::control::{SnapshotReply, SnapshotRequest};
use crate::pool::snapshots::DifferenceStatus;
use crate::text::json_word;

/// A longer diff is sorted in parts.
const SORTED_AT_ONCE: usize = 200_000;

pub fn run(pool: &Mounted, from: OsString, to: Option<OsString>, json: bool) -> Result<(), Failure> {
    let (mut place, mut waiting, mut opening) = (None, Vec::new(), '[');
    loop {
        let request = SnapshotRequest::Diff { from: from.clone(), to: to.clone(), place };
        let SnapshotReply::Differences { found, next } = ask(pool, request)? else { return garbled() };
        waiting.extend(found);
        if next.is_none() || waiting.len() >= SORTED_AT_ONCE {
            waiting.sort();
            for difference in waiting.drain(..) {
                match json {
                    true => say!("{} {}", std::mem::replace(&mut opening, ','), serde_json::to_string(&difference)?),
                    false => say!("{}", line(&difference)),
                }
            }
        }
        place = next;
        if place.is_none() {
            json.then(|| say!("{}]", if opening == '[' { "[" } else { "" }));
            return Ok(());
        }
    }
}

pub fn line(DifferenceStatus { path, change, from, directory }: &DifferenceStatus) -> String {
    let slash = if *directory && path != "/" { "/" } else { "" };
    let from = from.as_ref().map(|from| format!("{from}{slash} -> ")).unwrap_or_default();
    format!("{:<8} {from}{path}{slash}", json_word(change))
}
