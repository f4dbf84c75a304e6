//! What a user asks for, and the parameters that it comes to once defaults are filled in.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::CodeError;
use super::limits::{MAX_COLUMNS, MAX_PARITY, MAX_PLANNED_COLUMNS, MIN_COLUMNS};

/// Which patterns a stripe is made of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Design {
    /// One well-spread pattern, or a few: small α and nearly all the capacity.
    #[default]
    Compact,
    /// Every pattern, as in the paper.
    Complete,
}

/// Where the checks across strands come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outer {
    /// A matrix over GF(2^8), searched for and proved on every set of lost columns.
    #[default]
    Matrix,
    /// The paper's Gabidulin code over an extension field: no search, more arithmetic.
    Gabidulin,
}

macro_rules! named {
    ($kind:ident, $what:literal, $first:ident = $one:literal, $second:ident = $other:literal) => {
        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.pad(if *self == Self::$first { $one } else { $other })
            }
        }

        impl FromStr for $kind {
            type Err = CodeError;

            fn from_str(name: &str) -> Result<Self, CodeError> {
                match name.trim().to_ascii_lowercase().as_str() {
                    $one => Ok(Self::$first),
                    $other => Ok(Self::$second),
                    _ => Err(CodeError::impossible(
                        format!("there is no {} called {name:?}", $what),
                        concat!("use ", $one, " or ", $other),
                    )),
                }
            }
        }
    };
}

named!(Design, "design", Compact = "compact", Complete = "complete");
named!(Outer, "outer code", Matrix = "matrix", Gabidulin = "gabidulin");

/// The code that a user asks for. Whatever is `None` takes its default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CodeRequest {
    /// Columns that may be lost. Default: 1 for up to 4 disks, else 2.
    pub parity: Option<usize>,
    /// Columns that suffice to read: another way to give the parity.
    pub k: Option<usize>,
    /// Helpers in a repair. Default: all other columns of the group.
    pub d: Option<usize>,
    /// Symbols read for each symbol repaired. Default: the fewest that keep 95 % of the capacity.
    pub w: Option<usize>,
    /// Disks' worth of space to leave free for rebuilds. Default: 0.
    pub spare: Option<usize>,
    /// Groups of columns that each repair one lost column alone. Default: 1.
    pub groups: Option<usize>,
    /// Default: compact.
    pub design: Option<Design>,
    /// Default: matrix.
    pub outer: Option<Outer>,
}

/// Parameters that some layered code has, though perhaps none small enough to mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub n: usize,
    pub k: usize,
    /// Helpers, all within one group.
    pub d: usize,
    pub w: usize,
    pub groups: usize,
    pub design: Design,
    pub outer: Outer,
}

impl Shape {
    pub fn parity(&self) -> usize {
        self.n - self.k
    }

    pub fn group_columns(&self) -> usize {
        self.n / self.groups
    }

    /// Parity symbols in a strand.
    pub fn gamma(&self) -> usize {
        self.group_columns() - self.d
    }

    /// Symbols in a strand.
    pub fn width(&self) -> usize {
        self.w + self.gamma()
    }

    pub fn max_w(&self) -> usize {
        self.k.min(self.d)
    }
}

/// Passes `value` if it lies in `range`; otherwise the error offers the range for `flag`.
fn within(flag: &str, value: usize, range: RangeInclusive<usize>, why: impl fmt::Display) -> Result<usize, CodeError> {
    if range.contains(&value) {
        return Ok(value);
    }
    let advice = match range.into_inner() {
        (low, high) if low == high => format!("use {flag} {low}"),
        (low, high) => format!("use {flag} from {low} to {high}"),
    };
    Err(CodeError::impossible(format!("{flag} {value} is impossible: {why}"), advice))
}

impl CodeRequest {
    /// Whether the numbers asked for only make sense in a stripe too wide to mount.
    pub(super) fn needs_wide_stripe(&self) -> bool {
        [self.k, self.d, self.w].into_iter().flatten().any(|count| count >= MAX_COLUMNS)
    }

    /// Checks the request and fills in every default but w, which is the largest possible if none
    /// was asked for. A `wide` stripe spans all the disks, however many.
    pub(super) fn shape(&self, disks: usize, wide: bool) -> Result<Shape, CodeError> {
        let (n, groups) = self.columns(disks, wide)?;
        self.shape_of(n, groups, disks)
    }

    /// For a stripe of just `n` columns, which may be two: a pool's largest disks can mirror each other.
    pub(super) fn shape_over(&self, n: usize) -> Result<Shape, CodeError> {
        if n == 2 && self.groups.is_none_or(|groups| groups == 1) {
            self.shape_of(n, 1, n)
        } else {
            self.shape(n, false)
        }
    }

    fn shape_of(&self, n: usize, groups: usize, disks: usize) -> Result<Shape, CodeError> {
        let design = match self.design {
            Some(Design::Compact) if n > MAX_COLUMNS => {
                return Err(CodeError::impossible(
                    format!("a compact stripe has at most {MAX_COLUMNS} columns, not {n}"),
                    "give --parity in place of -k and -d",
                ));
            }
            None if n > MAX_COLUMNS => Design::Complete,
            design => design.unwrap_or_default(),
        };
        let local = n / groups;
        let place = if groups > 1 { "its group" } else { "the stripe" };
        let why = format!("a lost disk's helpers are among the {} others of {place}", local - 1);
        let d = within("-d", self.d.unwrap_or(local - 1), 1..=local - 1, why)?;
        let parity = self.parity_for(n, disks, local - d, design)?;
        let why = format!("with parity {parity}, fewer helpers than that cannot be enough");
        within("-d", d, local.saturating_sub(parity).max(1)..=local - 1, why)?;
        let k = n - parity;
        let why = format!("a repair reads at least 1 symbol, and at most k = {k} and d = {d}");
        let w = within("-w", self.w.unwrap_or(k.min(d)), 1..=k.min(d), why)?;
        Ok(Shape { n, k, d, w, groups, design, outer: self.outer.unwrap_or_default() })
    }

    /// The stripe's columns and groups.
    fn columns(&self, disks: usize, wide: bool) -> Result<(usize, usize), CodeError> {
        if disks < MIN_COLUMNS {
            return Err(CodeError::impossible(
                format!("too few disks: a pool needs at least {MIN_COLUMNS}, not {disks}"),
                "give more disks",
            ));
        }
        let why = format!("at least {MIN_COLUMNS} of the {disks} disks must hold each stripe");
        let active = disks - within("--spare", self.spare.unwrap_or(0), 0..=disks - MIN_COLUMNS, why)?;
        if wide && active > MAX_PLANNED_COLUMNS {
            return Err(CodeError::impossible(
                format!("figures stop at {MAX_PLANNED_COLUMNS} columns, and this code has {active}"),
                "give fewer disks, or only --parity",
            ));
        }
        let most = if wide { active } else { active.min(MAX_COLUMNS) };
        let why = format!("each group needs at least 2 of the stripe's {most} columns");
        let groups = within("--groups", self.groups.unwrap_or(1), 1..=most / 2, why)?;
        if !active.is_multiple_of(groups) {
            return Err(CodeError::impossible(
                format!("{active} disks, not counting spares, do not make {groups} equal groups"),
                "change --groups, --spare or the number of disks",
            ));
        }
        Ok((most - most % groups, groups))
    }

    fn parity_for(&self, n: usize, disks: usize, gamma: usize, design: Design) -> Result<usize, CodeError> {
        // The complete design has formulas, so its figures can be given past the limit.
        let most = if design == Design::Compact { MAX_PARITY.min(n - 1) } else { n - 1 };
        let why = format!("a stripe of {n} columns can be made to survive losing 1 to {most}");
        let from_k = self.k.map(|k| within("-k", k, n - most..=n - 1, &why)).transpose()?;
        match (self.parity, from_k.map(|k| n - k)) {
            (Some(parity), Some(implied)) if parity != implied => Err(CodeError::impossible(
                format!("-k {} of {n} columns means parity {implied}, not {parity}", n - implied),
                "give only one of -k and --parity",
            )),
            (Some(parity), _) | (None, Some(parity)) => within("--parity", parity, 1..=most, why),
            // Spares lower it only if the w that was asked for leaves no room for more.
            (None, None) if disks <= 4 || n <= 4 && self.w.is_some_and(|w| w > n - 2) => Ok(gamma.clamp(1, most)),
            (None, None) => Ok(gamma.clamp(2, most)),
        }
    }
}
