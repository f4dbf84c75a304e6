//! `plyfs snapshot list`

use super::{ask, garbled, whereabouts};
use crate::cli::Failure;
use crate::cli::access::Mounted;
use crate::cli::output::{self, format_size, say};
use crate::fs::{Origin, time_name};
use crate::mount::control::{SnapshotReply, SnapshotRequest};
use crate::pool::snapshots::SnapshotStatus;
use crate::text::json_word;

pub fn run(pool: &Mounted, json: bool) -> Result<(), Failure> {
    let SnapshotReply::List(all) = ask(pool, SnapshotRequest::List)? else { return garbled() };
    if json {
        return Ok(output::json(&all)?);
    } else if all.is_empty() {
        say!("There are no snapshots; `plyfs snapshot create {}` takes one.", pool.word());
        return Ok(());
    }
    let unique_bytes: u64 = all.iter().map(|snapshot| snapshot.unique_bytes).sum();
    output::table_under(&["NAME", "CREATED (UTC)", "FREES", "BY", "KEPT"], all.into_iter().map(row));
    let together = pool.status()?.snapshots;
    say!("\nDeleting them all would free {}.", format_size(together.held_bytes));
    if together.held_bytes > unique_bytes {
        say!(
            "Several of them share {}, which FREES leaves out; `plyfs snapshot delete {} NAME... --dry-run` says what \
             some would free together.",
            format_size(together.held_bytes - unique_bytes),
            pool.word()
        );
    }
    whereabouts(together.folder.as_deref(), &pool.point).inspect(|text| output::warn(text));
    Ok(())
}

/// `2026-12-21 03:00`
fn utc_minute(seconds: u64) -> String {
    time_name(seconds)[..16].replace('T', " ").replace('.', ":")
}

fn row(snapshot: SnapshotStatus) -> Vec<String> {
    let by = match snapshot.origin {
        Origin::Hand => "hand",
        Origin::Schedule => "schedule",
        Origin::Restore => "before-restore",
    };
    let mut reasons = Vec::from_iter(snapshot.held.then(|| "held".to_owned()));
    reasons.extend(snapshot.mounted_at.iter().map(|point| format!("mounted at {point}")));
    reasons.extend(snapshot.kept_for.iter().map(json_word));
    reasons.extend(snapshot.expires.map(|time| match time > snapshot.created {
        true => format!("until {} UTC", utc_minute(time)),
        false => "while in use".into(),
    }));
    vec![snapshot.name, utc_minute(snapshot.created), format_size(snapshot.unique_bytes), by.into(), reasons.join(", ")]
}
