//! `plyfs plan`: what each code would give, before any disk is touched.

mod chart;
mod sizes;
mod table;

use std::path::PathBuf;

use serde::Serialize;

use crate::cli::output;
use crate::cli::parse::{CodeArgs, parse_size};
use crate::cli::{Outcome, SUCCESS};
use crate::code::{Figures, Survey};

/// Show what disks would hold, or compare the codes that suit them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  plyfs plan 4TB 8TB 8TB 12TB
  plyfs plan --disks 8 --disk-size 4TB
  plyfs plan --disks 12 --parity 3 --svg trade-off.svg
  plyfs plan --disks 61 -k 55 -d 60 -w 5 --json")]
pub struct Args {
    /// Each disk's size, such as 4TB or 3.6TiB
    #[arg(value_name = "SIZE", value_parser = parse_disk_size, conflicts_with_all = ["disks", "disk_size", "svg"])]
    sizes: Vec<u64>,
    /// Compare the codes for this many disks
    #[arg(long, value_name = "N", required_unless_present = "sizes")]
    disks: Option<usize>,
    /// The size of each disk, such as 4TB or 3.6TiB
    #[arg(long, visible_alias = "size", value_name = "SIZE", value_parser = parse_disk_size)]
    disk_size: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw storage overhead against repair reads into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    code: CodeArgs,
}

/// One code of the JSON list.
#[derive(Serialize)]
struct Listed<'a> {
    #[serde(flatten)]
    figures: &'a Figures,
    /// Whether `create` picks it, given the same flags.
    default: bool,
    mountable: bool,
}

/// Refuses sizes that can only be a forgotten unit, as in `--disk-size 4`.
fn parse_disk_size(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        bytes @ ..1_000_000 => Err(format!("no disk holds only {bytes} bytes; write a size like 4TB")),
        bytes => Ok(bytes),
    }
}

pub fn run(args: Args) -> Outcome {
    let request = args.code.request();
    let Some(disks) = args.disks else { return sizes::run(&args.sizes, &request, args.json) };
    let survey = Survey::new(&request, disks)?;
    if let Some(path) = &args.svg {
        std::fs::write(path, chart::draw(&survey))
            .map_err(|error| format!("cannot write {path:?}: {error}; give --svg another path"))?;
    }
    let codes = survey.sensible_codes();
    if args.json {
        let listed: Vec<Listed> = codes
            .iter()
            .map(|code| Listed {
                figures: &code.figures,
                default: code.figures == survey.chosen.figures,
                mountable: code.mountable,
            })
            .collect();
        output::json(&listed)?;
    } else {
        let pool = table::PlannedPool {
            disks,
            spare: request.spare.unwrap_or(0),
            disk_bytes: args.disk_size,
            by_k: request.k.is_some(),
        };
        table::print(&pool, &codes, &survey.chosen.figures);
    }
    Ok(SUCCESS)
}
