//! Finds an outer matrix over GF(2^8) and proves it on every set of lost columns.
//!
//! A loss that needs every check is *tight*: a random matrix fails it once in 256 times. Drawing
//! whole matrices would never satisfy thousands of tight losses at once, so each failure is mended
//! by redrawing the factors of one symbol, which only a few losses depend on.

use super::checks::Checks;
use super::inner::Recipes;
use super::layout::{Layout, Place};
use super::pattern::subsets;
use crate::gf::Extension;

/// When more tight losses than this depend on the average symbol, a redraw nearly always breaks one
/// of them. One check more, at the price of a data symbol, leaves no loss tight.
const MAX_TIGHT_LOSSES_PER_SYMBOL: usize = 480;
/// Redraws to spend on one failing loss before giving up.
const MAX_REDRAWS: usize = 2000;

/// Every set of as many columns as the code must survive losing.
pub(super) fn losses(layout: &Layout) -> impl Iterator<Item = u32> + use<> {
    subsets(layout.shape.n, layout.shape.parity())
}

/// The fewest checks that any outer code needs.
pub(super) fn least_checks(layout: &Layout) -> usize {
    if layout.shape.parity() <= layout.shape.gamma() {
        return 0;
    }
    losses(layout).map(|loss| layout.shortfall(loss)).max().unwrap_or(0)
}

/// The checks with which the search can be expected to succeed.
pub(super) fn checks_needed(layout: &Layout) -> usize {
    let least = least_checks(layout);
    if least == 0 {
        return 0;
    }
    let tight = losses(layout).filter(|&loss| layout.shortfall(loss) == least);
    let dependencies: usize = tight.flat_map(|loss| layout.overloaded(loss)).map(|(_, lost)| lost).sum();
    least + usize::from(dependencies > MAX_TIGHT_LOSSES_PER_SYMBOL * layout.symbols().len())
}

/// An outer matrix of `count` checks under which every loss was seen to decode.
pub(super) fn find(layout: &Layout, count: usize) -> Option<Checks> {
    let data_symbols = layout.information_symbols() - count;
    let mut search = Search {
        layout,
        checks: Checks::new(Extension::trivial(), data_symbols, count),
        recipes: Recipes::new(&layout.shape),
        rng: fastrand::Rng::with_seed(1),
        proved: Vec::new(),
    };
    (0..data_symbols).for_each(|symbol| search.draw(symbol));
    // Tight losses go first, so that mending them has few others to prove again.
    let mut losses: Vec<u32> = losses(layout).collect();
    losses.sort_by_cached_key(|&loss| std::cmp::Reverse(layout.shortfall(loss)));
    for loss in losses {
        if !search.survives(loss) && !(0..MAX_REDRAWS).any(|_| search.mend(loss)) {
            return None;
        }
        search.proved.push(loss);
    }
    Some(search.checks)
}

struct Search<'a> {
    layout: &'a Layout,
    checks: Checks,
    recipes: Recipes,
    rng: fastrand::Rng,
    /// Losses that `checks`, as they stand, are known to survive.
    proved: Vec<u32>,
}

impl Search<'_> {
    fn draw(&mut self, data_symbol: usize) {
        let factors: Vec<u8> = (0..self.checks.count()).map(|_| self.rng.u8(1..)).collect();
        self.checks.set_factors(data_symbol, &factors);
    }

    fn survives(&mut self, loss: u32) -> bool {
        self.checks.survives(self.layout, &mut self.recipes, loss)
    }

    /// Whether decoding after `loss` has to solve for the symbol at `place`. If not, that symbol's
    /// factors have no bearing on whether it can.
    fn depends_on(&self, loss: u32, place: Place) -> bool {
        let lost = (self.layout.footprint(place.strand) & loss).count_ones() as usize;
        lost > self.layout.shape.gamma() && loss >> self.layout.symbol(place).column & 1 == 1
    }

    /// Redraws one symbol that `loss` depends on. Keeps the draw if that loss and all proved ones
    /// then decode.
    fn mend(&mut self, loss: u32) -> bool {
        let place = |symbol| self.layout.information_place(symbol);
        let suspects: Vec<usize> =
            (0..self.checks.data_symbols()).filter(|&symbol| self.depends_on(loss, place(symbol))).collect();
        let Some(symbol) = self.rng.choice(suspects) else {
            return false;
        };
        let before = self.checks.factors(symbol).to_vec();
        self.draw(symbol);
        let mut at_stake = vec![loss];
        at_stake.extend(self.proved.iter().filter(|&&other| self.depends_on(other, place(symbol))));
        let mended = at_stake.into_iter().all(|loss| self.survives(loss));
        if !mended {
            self.checks.set_factors(symbol, &before);
        }
        mended
    }
}
