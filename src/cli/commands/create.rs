//! `plyfs create`

use std::path::PathBuf;

use crate::cli::output::{self, count, format_size, say};
use crate::cli::parse::CodeArgs;
use crate::cli::{Outcome, SUCCESS};
use crate::code::Figures;
use crate::pool::{Created, Pool};
use crate::text::{quote, show};

const HELP: &str = "\
`plyfs plan --disks N` compares the codes.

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
    #[command(flatten)]
    code: CodeArgs,
}

pub fn run(args: Args) -> Outcome {
    let created = Pool::create(&args.disks, &args.code.request())?;
    created.warnings.iter().for_each(output::warn);
    print_created(&created);
    let disks: Vec<String> = args.disks.iter().map(|disk| quote(&show(disk))).collect();
    say!("\nNext: plyfs mount {} MOUNT_POINT", disks.join(" "));
    Ok(SUCCESS)
}

fn print_created(created: &Created) {
    let room = format_size(created.space.available_bytes);
    say!("Created pool {} over {}, with {room} of usable space.", created.pool, count(created.disks, "disk"));
    print_code(&created.code);
}

/// What a code gives, in plain words.
pub fn print_code(code: &Figures) {
    let (n, k) = (code.n, code.k);
    let usable = format!(
        "{:.1} % of what is stored is your data (Reed-Solomon: {:.1} %)",
        100.0 * code.usable,
        100.0 * k as f64 / n as f64
    );
    let repair = format!(
        "a rebuild reads {} for each byte it restores (Reed-Solomon: {k}), from {}",
        count(code.repair_reads, "byte"),
        count(code.d, "disk")
    );
    let rows = [
        ("  Code:", code_name(code)),
        ("  Safety:", format!("any {} may fail", count(code.parity(), "disk"))),
        ("  Space:", usable),
        ("  Repair:", repair),
    ];
    output::table(&rows.map(|(label, text)| vec![label.into(), text]));
}

/// `(n, k, d, w) = (8, 6, 7, 4)`, and whatever else is not the default.
pub fn code_name(code: &Figures) -> String {
    let Figures { n, k, d, w, .. } = code;
    format!("(n, k, d, w) = ({n}, {k}, {d}, {w}){}", unusual_choices(code))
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
