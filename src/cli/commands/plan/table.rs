//! The table of codes, for someone who has never read the paper.

use crate::cli::commands::create::unusual_choices;
use crate::cli::output::{self, GOOD, count, format_size, say};
use crate::code::{Candidate, Figures};

/// The pool that the user asks about.
pub struct PlannedPool {
    pub disks: usize,
    pub spare: usize,
    pub disk_bytes: Option<u64>,
    /// Whether the user gave -k, which `create` does not take together with --parity.
    pub by_k: bool,
}

impl PlannedPool {
    /// `disks` disks' worth in bytes, if the size is known and the result can be written.
    fn size(&self, disks: f64) -> Option<String> {
        let bytes = disks * self.disk_bytes? as f64;
        (bytes < u64::MAX as f64).then(|| format_size(bytes as u64))
    }

    /// What a code that is this `fraction` data leaves for files.
    fn usable(&self, fraction: f64) -> String {
        let size = self.size(fraction * (self.disks - self.spare) as f64);
        let size = size.map(|size| format!(" = {size}")).unwrap_or_default();
        format!("{:.1} %{size}", 100.0 * fraction)
    }

    fn reads(&self, disks: f64) -> String {
        self.size(disks).unwrap_or_else(|| count(disks, "disk"))
    }

    fn row(&self, code: &Candidate, is_default: bool) -> Vec<String> {
        let figures = &code.figures;
        let share = figures.repair_reads / figures.d as f64;
        let each = self.size(share).unwrap_or_else(|| format!("{share:.2}"));
        let marks =
            [is_default.then(|| format!("{GOOD}default{GOOD:#}")), (!code.mountable).then(|| "too large".into())];
        vec![
            self.flags(figures),
            figures.parity().to_string(),
            self.usable(figures.usable),
            self.reads(figures.repair_reads),
            format!("{} × {each}", figures.d),
            marks.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    }

    fn flags(&self, code: &Figures) -> String {
        let parity = if self.by_k { format!("-k {}", code.k) } else { format!("--parity {}", code.parity()) };
        format!("{parity} -w {}", code.w)
    }

    /// Reed-Solomon over the same disks, with the same parity.
    fn yardstick(&self, code: &Figures) -> Vec<String> {
        let (usable, reads) = (self.usable(code.k as f64 / code.n as f64), self.reads(code.k as f64));
        let helpers = format!("{} × {}", code.k, self.size(1.0).unwrap_or("1.00".into()));
        vec!["Reed-Solomon".into(), code.parity().to_string(), usable, reads, helpers]
    }

    /// What holds for every row.
    fn describe(&self, chosen: &Figures) -> String {
        let size = self.size(1.0).map(|size| format!(" of {size}")).unwrap_or_default();
        let spare = if self.spare > 0 { format!(", {} spare", self.spare) } else { String::new() };
        let span = if chosen.n < self.disks { format!(", each stripe on {} of them", chosen.n) } else { String::new() };
        format!("Codes for {} disks{size}{spare}{span}{}:", self.disks, unusual_choices(chosen))
    }
}

pub fn print(pool: &PlannedPool, codes: &[Candidate], chosen: &Figures) {
    let mut rows = Vec::new();
    for alike in codes.chunk_by(|a, b| a.figures.k == b.figures.k) {
        rows.extend(alike.iter().map(|code| pool.row(code, code.figures == *chosen)));
        rows.push(pool.yardstick(&alike[0].figures));
    }
    say!("{}\n", pool.describe(chosen));
    output::table_under(&["CODE", "PARITY", "USABLE", "REPAIR", "HELPERS", ""], rows);
    say!();
    for Candidate { figures, .. } in codes.iter().filter(|code| !code.mountable) {
        say!("`{}` is too large to mount:", pool.flags(figures));
        say!("  α = {}, K = {}", figures.alpha, figures.data_symbols);
    }
    say!("PARITY is how many disks may fail. REPAIR is what a full disk's rebuild reads.");
    say!("HELPERS is how many disks share those reads, and how much each one reads.");
    say!("A lower -w reads less and leaves less space. RAID and ZFS use Reed-Solomon.");
    if pool.spare > 0 {
        say!("Percentages are of the disks that are not spare.");
    }
    say!("Metadata and a reserve come out of the usable space.");
    say!("To pick a code, give `plyfs create` its flags, and the others that you gave.");
}
