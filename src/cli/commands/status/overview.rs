//! `plyfs status` without a mount point: every mounted pool.

use serde_json::json;

use super::{Args, Verdict};
use crate::cli::Outcome;
use crate::cli::access::Mounted;
use crate::cli::output::{self, count, format_size};
use crate::pool::status::Status;
use crate::text::{json_word, show};

pub fn run(args: &Args) -> Outcome {
    let (mut rows, mut listed, mut verdicts) = (Vec::new(), Vec::new(), Vec::new());
    for pool in Mounted::all()? {
        let (point, status) = (show(&pool.point), pool.status());
        verdicts.push(status.as_ref().map_or(Verdict::Unknown, |status| args.verdict(status)));
        let (mut object, line) = match status {
            Ok(status) => (serde_json::to_value(&status)?, describe(&status)),
            Err(error) => (json!({ "error": error.to_string() }), format!("unknown: {error}")),
        };
        object["mount_point"] = point.clone().into();
        listed.push(object);
        rows.push(vec![point, line]);
    }
    if args.json {
        output::json(&listed)?;
    } else {
        output::table(&rows);
    }
    // Known damage is worse news than a pool that does not answer.
    let worst = verdicts.into_iter().max_by_key(|&verdict| (verdict == Verdict::Critical, verdict));
    Ok(worst.ok_or("no pool is mounted; `plyfs list` shows those that could be")?.into())
}

fn describe(status: &Status) -> String {
    let jobs = status
        .jobs
        .iter()
        .map(|job| format!("{} {}", json_word(job.kind), if job.blocked.is_some() { "blocked" } else { "under way" }));
    let warnings = status.warnings.len() + status.problems.len() + status.failing_work.len();
    let facts = [
        Some(json_word(status.state)),
        (status.can_lose >= 0)
            .then(|| format!("{} may fail{}", count(status.can_lose, "disk"), status.drives_clause())),
        Some(format!("{} available", format_size(status.space.available_bytes))),
        (warnings > 0).then(|| count(warnings, "warning")),
    ];
    facts.into_iter().flatten().chain(jobs).collect::<Vec<_>>().join(", ")
}
