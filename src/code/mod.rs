//! Layered regenerating codes, after Sasidharan and Kumar, "High-Rate Regenerating Codes Through
//! Layering" (arXiv 1301.6157). `docs/code.md` explains them.
//!
//! A stripe has n *columns* of α *symbols*. It is tiled by *strands*, short MDS codewords on
//! different columns, so a lost symbol comes back from w others. *Outer checks* across the strands
//! cover losses that are too much for a strand. Nothing here does I/O: a [`Code`] answers "I want
//! these symbols and cannot read those" with a [`Plan`].
//!
//! ```
//! use plyfs::code::{Code, CodeRequest, Symbol};
//!
//! let code = Code::choose(&CodeRequest::default(), 8)?;
//! let mut lost = code.symbol_set();
//! lost.insert_column(3);
//! let repair = code.plan(&lost.iter().collect::<Vec<Symbol>>(), &lost)?;
//! assert_eq!(repair.reads().len(), 4 * repair.outputs().len());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `examples/regenerate.rs` encodes a stripe, loses columns and gets them back.

mod amount;
mod blueprint;
mod checks;
mod error;
mod figures;
mod formulas;
mod gabidulin;
mod inner;
mod layout;
mod limits;
#[cfg(test)]
mod paper_tests;
mod pattern;
mod plan;
mod planner;
mod request;
mod search;
mod stored;
mod survey;
mod symbol;

use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub use crate::gf::kernel_name;
pub use amount::Amount;
pub use error::{CodeError, Undecodable};
pub use figures::Figures;
pub use plan::Plan;
pub use request::{CodeRequest, Design, Outer};
pub(crate) use survey::{Candidate, Point, Survey};
pub use symbol::{BLOCK_BYTES, Symbol, SymbolSet};

use blueprint::Blueprint;
use checks::Checks;
use layout::Layout;
use plan::PlanCache;
use planner::Planner;

/// A systematic code that is proved to survive the loss of any [`parity`](Self::parity) columns.
pub struct Code {
    layout: Layout,
    checks: Checks,
    encoder: OnceLock<Arc<Plan>>,
    plans: Mutex<PlanCache>,
}

impl Code {
    fn new((layout, checks): (Layout, Checks)) -> Self {
        Self { layout, checks, encoder: OnceLock::new(), plans: Mutex::new(PlanCache::new()) }
    }

    /// Builds and proves the code that `request` means for a pool of `disks`.
    ///
    /// A stripe spans the disks that are not spare, up to 24. Parity goes up to 4, α up to 1,024
    /// and K up to 4,096. One version of plyfs always gives the same code, but another may not:
    /// keep [`to_bytes`](Self::to_bytes) with the data.
    pub fn choose(request: &CodeRequest, disks: usize) -> Result<Self, CodeError> {
        Blueprint::for_request(request, disks, request.needs_wide_stripe())?.build().map(Self::new)
    }

    /// A code of the same parity and kind over fewer columns, with no more than `w` if that is given.
    pub(crate) fn narrower(&self, columns: usize, w: Option<usize>) -> Result<Self, CodeError> {
        let (shape, w) = (self.layout.shape, w.map(|w| w.min(columns - self.parity())));
        let (parity, design, outer) = (Some(shape.parity()), Some(shape.design), Some(shape.outer));
        let shape = CodeRequest { parity, w, design, outer, ..CodeRequest::default() }.shape_over(columns)?;
        if w.is_some() { Blueprint::new(shape) } else { Blueprint::thrifty(shape) }.build().map(Self::new)
    }

    /// All that decoding depends on, in at most 1 MiB.
    pub fn to_bytes(&self) -> Vec<u8> {
        stored::write(&self.layout, &self.checks)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote. Any bytes are safe to pass, but a changed
    /// factor makes another valid code, so keep them under a checksum.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CodeError> {
        stored::read(bytes).map(Self::new)
    }

    /// What the code gives and costs.
    pub fn figures(&self) -> Figures {
        Figures::new(&self.layout.shape, self.alpha().into(), self.data_symbols().into())
    }

    /// n: the columns of all groups together.
    pub fn columns(&self) -> usize {
        self.layout.shape.n
    }

    /// Any this many columns may be lost.
    pub fn parity(&self) -> usize {
        self.layout.shape.parity()
    }

    /// Column c is in group c / (columns / groups). Without locality there is one group.
    pub fn groups(&self) -> usize {
        self.layout.shape.groups
    }

    /// α: the symbols in a column.
    pub fn alpha(&self) -> usize {
        self.layout.alpha
    }

    /// K: the symbols that hold data.
    pub fn data_symbols(&self) -> usize {
        self.checks.data_symbols()
    }

    /// Where a data symbol is stored, unchanged. Data fills one strand after another.
    ///
    /// # Panics
    /// Unless `index` is below [`data_symbols`](Self::data_symbols).
    pub fn data_symbol(&self, index: usize) -> Symbol {
        assert!(index < self.data_symbols(), "there is no data symbol {index}");
        self.layout.symbol(self.layout.information_place(index))
    }

    /// The plan that reads the data symbols, in order, and outputs all the others.
    pub fn encoder(&self) -> Arc<Plan> {
        let build = || {
            let mut wanted: Vec<_> = (0..self.data_symbols()).map(|i| self.data_symbol(i)).collect();
            let (mut data, mut rest) = (self.symbol_set(), self.symbol_set());
            data.extend(wanted.iter().copied());
            rest.extend(self.layout.symbols().iter().copied().filter(|&symbol| !data.contains(symbol)));
            wanted.extend(rest.iter());
            let plan = self.planner(&wanted, &rest).and_then(Planner::plan);
            Arc::new(plan.expect("the data determines the stripe"))
        };
        self.encoder.get_or_init(build).clone()
    }

    /// How to obtain `wanted` without reading `unreadable`.
    ///
    /// A symbol is read if it can be, else derived from w others of its strand, else solved for
    /// with the outer checks, which take up to K reads. Symbols that are read anyway are used
    /// first, and other reads are spread evenly over the columns. It fails only if the readable
    /// symbols do not determine the wanted ones.
    pub fn plan(&self, wanted: &[Symbol], unreadable: &SymbolSet) -> Result<Arc<Plan>, Undecodable> {
        let question = (wanted.to_vec(), unreadable.clone());
        if let Some(plan) = self.plans.lock().get(&question) {
            return Ok(plan);
        }
        let plan = Arc::new(self.planner(wanted, unreadable)?.plan()?);
        self.plans.lock().insert(question, plan.clone());
        Ok(plan)
    }

    /// Exactly the symbols that the readable ones do not determine.
    pub fn undecodable(&self, unreadable: &SymbolSet) -> SymbolSet {
        let wanted: Vec<Symbol> = unreadable.iter().collect();
        self.planner(&wanted, unreadable).map_or_else(|_| unreadable.clone(), Planner::undecodable)
    }

    /// With this many columns lost, the data symbols fall into runs of this length that share their reads: a strand, or all.
    pub(crate) fn decoded_together(&self, lost_columns: usize) -> usize {
        let shape = &self.layout.shape;
        match lost_columns {
            0 => 1,
            lost if lost > shape.gamma() || 2 * shape.w > self.data_symbols() => self.data_symbols(),
            _ => shape.w,
        }
    }

    /// An empty set of this code's symbols.
    pub fn symbol_set(&self) -> SymbolSet {
        self.layout.symbol_set()
    }

    fn planner<'a>(&'a self, wanted: &[Symbol], unreadable: &'a SymbolSet) -> Result<Planner<'a>, Undecodable> {
        Planner::new(&self.layout, &self.checks, wanted, unreadable)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Code").field(&self.figures()).finish()
    }
}
