//! The flags that `plan`, `create` and `recode` share.

use crate::code::{CodeRequest, Design, Outer};

/// The flags that choose a code.
#[derive(clap::Args)]
#[command(next_help_heading = "Code")]
pub struct CodeArgs {
    /// Disks that may fail [default: 1 for up to 4 disks, else 2]
    #[arg(long, value_name = "P", conflicts_with = "k")]
    parity: Option<usize>,
    /// Disks that suffice to read: another way to give the parity
    #[arg(short)]
    k: Option<usize>,
    /// Disks that help to rebuild one [default: all the others]
    #[arg(short)]
    d: Option<usize>,
    /// Bytes read for each byte rebuilt; a lower W costs space [default: the lowest that costs under 5 %]
    #[arg(short)]
    w: Option<usize>,
    /// Keep room to rebuild this many missing disks into, even the largest
    #[arg(long, value_name = "S")]
    spare: Option<usize>,
    /// Split the disks, in the order given, into groups that each rebuild a disk alone
    #[arg(long, value_name = "T")]
    groups: Option<usize>,
    /// One layer of the construction, or all of them [default: compact]
    #[arg(long, value_name = "compact|complete")]
    design: Option<Design>,
    /// The code across strands [default: matrix]
    #[arg(long, value_name = "matrix|gabidulin")]
    outer: Option<Outer>,
}

impl CodeArgs {
    pub fn request(&self) -> CodeRequest {
        let &CodeArgs { parity, k, d, w, spare, groups, design, outer } = self;
        CodeRequest { parity, k, d, w, spare, groups, design, outer }
    }
}
