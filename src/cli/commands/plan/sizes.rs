//! What disks of given sizes would hold.

use serde::Serialize;

use crate::cli::output::{self, count, format_size, say};
use crate::cli::{Outcome, SUCCESS};
use crate::code::CodeRequest;
use crate::pool::Forecast;

/// What one more disk would add.
#[derive(Serialize)]
struct Addition {
    size_bytes: u64,
    adds_bytes: u64,
}

#[derive(Serialize)]
struct Plan {
    #[serde(flatten)]
    forecast: Forecast,
    one_more_disk: Vec<Addition>,
}

pub fn run(sizes: &[u64], request: &CodeRequest, as_json: bool) -> Outcome {
    let forecast = Forecast::of(request, sizes)?;
    let mut kinds = sizes.to_vec();
    kinds.sort_unstable();
    kinds.dedup();
    let addition = |size_bytes| {
        let adds_bytes = forecast.with_one_more(size_bytes).saturating_sub(forecast.usable_bytes);
        Addition { size_bytes, adds_bytes }
    };
    let plan = Plan { one_more_disk: kinds.into_iter().map(addition).collect(), forecast };
    if as_json {
        output::json(&plan)?;
    } else {
        print(&plan, sizes);
    }
    Ok(SUCCESS)
}

fn print(Plan { forecast, one_more_disk }: &Plan, sizes: &[u64]) {
    let raw = format_size(sizes.iter().fold(0, |sum, &size| size.saturating_add(sum)));
    let parity = count(forecast.tiers[0].code.parity(), "disk");
    say!("{} of {raw} in all; any {parity} may fail.\n", count(sizes.len(), "disk"));
    let mut rows = vec![vec!["Usable:".to_owned(), both_units(forecast.usable_bytes)]];
    for tier in forecast.tiers.iter().filter(|_| forecast.tiers.len() > 1) {
        let share = format!("{} in stripes over {} disks", format_size(tier.usable_bytes), tier.code.n);
        rows.push(vec![String::new(), share]);
    }
    rows.push(vec!["Cannot be used:".into(), both_units(forecast.unusable_bytes)]);
    output::table(&rows);
    say!();
    let row = |more: &Addition| vec![both_units(more.size_bytes), both_units(more.adds_bytes)];
    output::table_under(&["One more disk of", "would add"], one_more_disk.iter().map(row));
    say!("\nThe disks' own filesystems take a little more.");
}

/// Disks are sold in TB, and `df` counts in TiB.
fn both_units(bytes: u64) -> String {
    match bytes as f64 / 1e12 {
        terabytes @ 0.1.. => format!("{} ({terabytes:.1} TB)", format_size(bytes)),
        _ => format_size(bytes),
    }
}
