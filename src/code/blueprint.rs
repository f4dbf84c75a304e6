//! From a request to a code: defaults, sizes and limits first, since they are cheap, and only then
//! the outer code.

use super::checks::Checks;
use super::inner::Recipes;
use super::layout::Layout;
use super::limits::{MAX_ALPHA, MAX_COLUMNS, MAX_DATA_SYMBOLS, MAX_PARITY, MAX_PROOF_WORK, outer_fits};
use super::request::Shape;
use super::{Amount, CodeError, CodeRequest, Design, Figures, Outer};
use super::{formulas, gabidulin, pattern, search};
use crate::gf::Extension;

/// The default w keeps this share of the capacity that the largest w would give.
const DEFAULT_CAPACITY_SHARE: f64 = 0.95;

/// A code that is sized but not yet built.
pub(super) struct Blueprint {
    pub shape: Shape,
    pub figures: Figures,
    /// The strands, or the limit that keeps the code from being mounted.
    pub layout: Result<Layout, String>,
}

impl Blueprint {
    /// The code that `request` means. A `wide` stripe spans all the disks, however many.
    pub fn for_request(request: &CodeRequest, disks: usize, wide: bool) -> Result<Self, CodeError> {
        let shape = request.shape(disks, wide)?;
        Ok(if request.w.is_some() { Self::new(shape) } else { Self::with_default_w(shape) })
    }

    /// The least w from 2 up that keeps nearly all the capacity, below k wherever k allows.
    pub fn with_default_w(shape: Shape) -> Self {
        let with = |w| Shape { w, ..shape };
        let enough = DEFAULT_CAPACITY_SHARE * formulas::usable(&with(shape.max_w())) - 1e-9;
        let last = shape.max_w().min((shape.k - 1).max(2));
        (2..last)
            // The complete design bounds the compact one, and takes no search to size.
            .filter(|&w| formulas::usable(&with(w)) >= enough)
            .map(|w| Self::new(with(w)))
            .find(|blueprint| blueprint.figures.usable >= enough)
            .unwrap_or_else(|| Self::new(with(last)))
    }

    /// The same, but with the largest w if no other keeps that much.
    pub fn thrifty(shape: Shape) -> Self {
        let enough = DEFAULT_CAPACITY_SHARE * formulas::usable(&shape) - 1e-9;
        Some(Self::with_default_w(shape)).filter(|it| it.figures.usable >= enough).unwrap_or_else(|| Self::new(shape))
    }

    pub fn new(shape: Shape) -> Self {
        let layers = match shape.design {
            Design::Compact => pattern::compact(&shape),
            Design::Complete => {
                let (alpha, data) = (formulas::alpha(&shape), formulas::data_symbols(&shape));
                if let Some(limit) = limit_exceeded(&shape, alpha, data, formulas::checks(&shape)) {
                    return Self { shape, figures: Figures::new(&shape, alpha, data), layout: Err(limit) };
                }
                pattern::complete(&shape)
            }
        };
        let layout = Layout::thread(shape, &layers);
        let checks = match shape.outer {
            Outer::Matrix => search::checks_needed(&layout),
            Outer::Gabidulin => search::least_checks(&layout),
        };
        let (alpha, data) = (layout.alpha.into(), (layout.information_symbols() - checks).into());
        let layout = limit_exceeded(&shape, alpha, data, checks as f64).map_or(Ok(layout), Err);
        Self { shape, figures: Figures::new(&shape, alpha, data), layout }
    }

    pub fn build(self) -> Result<(Layout, Checks), CodeError> {
        match self.layout {
            Ok(layout) => {
                outer_code(&layout, self.figures.data_symbols.to_f64() as usize).map(|checks| (layout, checks))
            }
            Err(limit) => {
                let nearest = nearest_compact(&self.shape);
                Err(CodeError::TooLarge { alpha: self.figures.alpha, limit, nearest })
            }
        }
    }
}

/// The limit, if any, that a code of these sizes passes. `checks` counts outer checks.
fn limit_exceeded(shape: &Shape, alpha: Amount, data: Amount, checks: f64) -> Option<String> {
    if shape.n > MAX_COLUMNS {
        return Some(format!("it has {} columns where the limit is {MAX_COLUMNS}", shape.n));
    }
    if shape.parity() > MAX_PARITY {
        return Some(format!("its parity is {} where the limit is {MAX_PARITY}", shape.parity()));
    }
    if alpha.to_f64() > MAX_ALPHA as f64 {
        return Some(format!("the limit is {MAX_ALPHA}"));
    }
    if data.to_f64() > MAX_DATA_SYMBOLS as f64 {
        return Some(format!("it has {data} data symbols where the limit is {MAX_DATA_SYMBOLS}"));
    }
    let (data, checks) = (data.to_f64() as usize, checks as usize);
    let losses = Amount::binomial(shape.n, shape.parity()).to_f64();
    let fits = match shape.outer {
        _ if checks == 0 => true,
        Outer::Matrix => outer_fits(data, checks, 1) && losses * (checks * checks) as f64 <= MAX_PROOF_WORK,
        Outer::Gabidulin => {
            gabidulin::degree(shape, data + checks).is_some_and(|degree| outer_fits(data, checks, degree))
        }
    };
    (!fits).then(|| format!("its {} outer code of {checks} checks on {data} symbols is too big", shape.outer))
}

/// A proved outer code that leaves the layout `data_symbols`.
pub(super) fn outer_code(layout: &Layout, data_symbols: usize) -> Result<Checks, CodeError> {
    let shape = layout.shape;
    let count = layout.information_symbols() - data_symbols;
    let checks = match shape.outer {
        _ if count == 0 => Some(Checks::new(Extension::trivial(), data_symbols, 0)),
        Outer::Matrix => search::find(layout, count),
        // The theorem covers every loss. Solving the hardest one guards the arithmetic.
        Outer::Gabidulin => gabidulin::checks(&shape, data_symbols, count).filter(|checks| {
            let hardest = search::losses(layout).max_by_key(|&loss| layout.shortfall(loss));
            hardest.is_some_and(|loss| checks.survives(layout, &mut Recipes::new(&shape), loss))
        }),
    };
    let canonical_d = shape.group_columns().saturating_sub(shape.parity()).max(1);
    checks.ok_or(CodeError::Unproved { parity: shape.parity(), canonical_d })
}

/// The flags and figures of the mountable code most like `shape`.
fn nearest_compact(shape: &Shape) -> String {
    let groups = shape.groups.min(MAX_COLUMNS / 2);
    let local = shape.group_columns().min(MAX_COLUMNS / groups);
    let (n, parity) = (local * groups, shape.parity().min(MAX_PARITY));
    let (k, d) = (n - parity, local - shape.gamma().min(parity).min(local - 1));
    let w = shape.w.min(k).min(d);
    let nearest = Shape { n, k, d, w, groups, design: Design::Compact, outer: Outer::Matrix };
    let Figures { alpha, usable, .. } = Blueprint::new(nearest).figures;
    let groups = if groups > 1 { format!(" --groups {groups}") } else { String::new() };
    format!(
        "`--design compact --outer matrix --parity {parity} -d {d} -w {w}{groups}`, \
         with α = {alpha} and {:.1} % usable",
        100.0 * usable
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outer_code_that_fails_some_loss_is_never_returned() {
        for outer in [Outer::Matrix, Outer::Gabidulin] {
            let request = CodeRequest { outer: Some(outer), ..Default::default() };
            let layout = Blueprint::for_request(&request, 8, false).unwrap().layout.unwrap();
            assert!(outer_code(&layout, 29).is_ok());
            assert_eq!(outer_code(&layout, 30).unwrap_err(), CodeError::Unproved { parity: 2, canonical_d: 6 });
        }
    }
}
