//! `plyfs create`

use std::path::PathBuf;

use crate::cli::access::slips;
use crate::cli::output::{self, count, format_size, say};
use crate::cli::parse::CodeArgs;
use crate::cli::{Outcome, SUCCESS};
use crate::code::Figures;
use crate::pool::status::{Space, Tier, UnusableCause};
use crate::pool::{Created, Pool};
use crate::text::{quote, show};

/// The share of Reed-Solomon's space that a default may cost without a word.
const WORTH_EXPLAINING: f64 = 0.050_001;

const HELP: &str = "\
`plyfs plan 4TB 8TB 8TB` shows what disks would hold, and `plyfs plan --disks N`
compares the codes.

Examples:
  plyfs create /mnt/disk*/tank
  plyfs create --parity 3 /mnt/disk*/tank";

/// Make a pool out of empty directories, one on each disk
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    /// The directories; at least 3
    #[arg(value_name = "DIR", required = true)]
    disks: Vec<PathBuf>,
    /// A directory on an SSD, to hold a copy of the metadata and no data; may be repeated
    #[arg(long, value_name = "DIR")]
    metadata: Vec<PathBuf>,
    #[command(flatten)]
    code: CodeArgs,
    /// Check the directories and show what would be made, but write nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(args: Args) -> Outcome {
    let all = [&args.disks[..], &args.metadata].concat();
    let create = if args.dry_run { Pool::rehearse_creation } else { Pool::create };
    let created =
        create(&args.disks, &args.metadata, &args.code.request()).map_err(|error| slips::explain(&all, error))?;
    slips::warn_of_system_disk(&all);
    created.warnings.iter().for_each(output::warn);
    let (disks, room) = (count(created.disks, "disk"), format_size(created.space.available_bytes));
    match args.dry_run {
        true => say!("This would make a pool over {disks}, with about {room} of usable space."),
        false => say!("Created pool {} over {disks}, with {room} of usable space.", created.pool),
    }
    print_shape(&created);
    if args.code.request().w.is_none() {
        explain_cost(&created.code);
    }
    if args.dry_run {
        say!("\nNothing was changed.");
    } else {
        say!("\nTo turn back, give `plyfs destroy` the same directories.");
        let disks: Vec<String> = all.iter().map(|disk| quote(&show(disk))).collect();
        output::verbatim(format_args!("Next: plyfs mount {} MOUNT_POINT", disks.join(" ")));
    }
    Ok(SUCCESS)
}

fn print_shape(created: &Created) {
    print_code(&created.code);
    narrower_widths(&created.tiers).inspect(|widths| say!("Stripes narrow to {widths} as the smaller disks fill."));
    unusable(&created.space).inspect(|text| say!("{text}."));
}

/// Few disks leave the default code little choice.
fn explain_cost(code: &Figures) {
    let (k, max_w, cost) = (code.k, code.k.min(code.d), 1.0 - code.usable * code.n as f64 / code.k as f64);
    if cost > WORTH_EXPLAINING && code.groups == 1 && code.w < max_w {
        let saved = 100.0 * (1.0 - code.repair_reads / k as f64);
        say!("\nThis code takes {:.0} % of the space that Reed-Solomon would give, so that a", 100.0 * cost);
        say!("rebuild reads {saved:.0} % less. `-w {max_w}` gives that space back, with `create` or `recode`.");
    }
}

/// `5 and 3 disks`, if there is more than one tier.
pub fn narrower_widths(tiers: &[Tier]) -> Option<String> {
    let mut widths: Vec<String> = tiers.iter().skip(1).map(|tier| tier.code.n.to_string()).collect();
    let last = widths.pop()?;
    Some(if widths.is_empty() { format!("{last} disks") } else { format!("{} and {last} disks", widths.join(", ")) })
}

/// Disks are never quite equal, so a little is not worth a word.
pub fn unusable(space: &Space) -> Option<String> {
    let size = format_size(space.unusable_bytes);
    (space.unusable_bytes > (space.used_bytes + space.available_bytes) / 50).then(|| match space.unusable_cause {
        UnusableCause::Sizes => format!("{size} of the larger disks cannot be used: too few others are as large"),
        UnusableCause::OtherFiles => format!("{size} cannot be used: too few disks have that much free space"),
        UnusableCause::SharedDrives => format!("{size} cannot be used: it lies on disks that would fail together"),
    })
}

/// What a code gives, in plain words.
pub fn print_code(code: &Figures) {
    let (k, usable, usual) = (code.k, 100.0 * code.usable, 100.0 * code.k as f64 / code.n as f64);
    let space = format!("{usable:.1} % of what is stored is your data (Reed-Solomon: {usual:.1} %)");
    let (reads, helpers) = (count(code.repair_reads, "byte"), count(code.d, "disk"));
    let repair = format!("a rebuild reads {reads} for each byte it restores (Reed-Solomon: {k}), from {helpers}");
    let rows = [
        ("  Code:", code_name(code)),
        ("  Safety:", format!("any {} may fail", count(code.parity(), "disk"))),
        ("  Space:", space),
        ("  Repair:", repair),
    ];
    output::table(&rows.map(|(label, text)| vec![label.into(), text]));
}

/// `(n, k, d, w) = (8, 6, 7, 4)`, and whatever else is not the default.
pub fn code_name(code: &Figures) -> String {
    code.parameters() + &unusual_choices(code)
}

/// `, 2 groups, complete design`, or nothing for a code that keeps to the defaults.
pub fn unusual_choices(Figures { groups, design, outer, .. }: &Figures) -> String {
    let choices = [
        (*groups > 1).then(|| format!(", {groups} groups")),
        (*design != Default::default()).then(|| format!(", {design} design")),
        (*outer != Default::default()).then(|| format!(", {outer} outer code")),
    ];
    choices.into_iter().flatten().collect()
}
