//! Decides what to read. A symbol comes from itself, else from its strand, else from the outer code.
//!
//! Each strand gets a *basis*: w of its symbols, from which the other γ are derived. A basis is
//! made of symbols that are read anyway, then of other readable ones, and only then of unreadable
//! ones, which the outer code must solve for.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::checks::Checks;
use super::inner::Recipes;
use super::layout::{Layout, Place};
use super::pattern::{members, set_of};
use super::plan::{Plan, Source, Step};
use super::{Symbol, SymbolSet, Undecodable};
use crate::gf::{self, Matrix};

/// Works out one plan, for one set of wanted symbols and one of unreadable ones.
pub(super) struct Planner<'a> {
    layout: &'a Layout,
    checks: &'a Checks,
    unreadable: &'a SymbolSet,
    recipes: Recipes,
    wanted: SymbolSet,
    /// The wanted symbols that are readable, and those that are not, in the order asked.
    present: Vec<Symbol>,
    lost: Vec<Symbol>,
    /// The positions of `lost` in each strand that has any.
    lost_positions: BTreeMap<usize, u32>,
    /// The positions outside the basis, for each strand that has been given one.
    derived: BTreeMap<usize, u32>,
}

/// A step whose symbols have not yet been numbered.
struct Draft {
    sources: Vec<Symbol>,
    targets: Vec<Symbol>,
    planes: usize,
    matrix: Vec<u8>,
}

impl<'a> Planner<'a> {
    /// Fails if the stripe does not have one of the `wanted` symbols.
    pub fn new(
        layout: &'a Layout,
        checks: &'a Checks,
        wanted: &[Symbol],
        unreadable: &'a SymbolSet,
    ) -> Result<Self, Undecodable> {
        let mut planner = Self {
            layout,
            checks,
            unreadable,
            recipes: Recipes::new(&layout.shape),
            wanted: layout.symbol_set(),
            present: Vec::new(),
            lost: Vec::new(),
            lost_positions: BTreeMap::new(),
            derived: BTreeMap::new(),
        };
        for &symbol in wanted {
            let place = layout.place(symbol).ok_or(Undecodable)?;
            if planner.wanted.contains(symbol) {
                continue;
            }
            planner.wanted.insert(symbol);
            if unreadable.contains(symbol) {
                planner.lost.push(symbol);
                *planner.lost_positions.entry(place.strand).or_default() |= 1 << place.position;
            } else {
                planner.present.push(symbol);
            }
        }
        Ok(planner)
    }

    pub fn plan(mut self) -> Result<Plan, Undecodable> {
        if self.needs_checks() {
            return self.plan_with_checks();
        }
        let by_strands = self.plan_by_strands();
        // Any K independent symbols are enough, so past that many the checks may save reads.
        if self.checks.count() > 0 && by_strands.reads.len() > self.checks.data_symbols().max(self.present.len()) {
            let with_checks = self.plan_with_checks()?;
            if with_checks.reads.len() < by_strands.reads.len() {
                return Ok(with_checks);
            }
        }
        Ok(by_strands)
    }

    /// The wanted symbols that the readable ones do not determine.
    pub fn undecodable(mut self) -> SymbolSet {
        let mut undecodable = self.layout.symbol_set();
        if self.needs_checks() {
            let solver = self.solver();
            for (strand, lost) in self.lost_positions.clone() {
                for place in members(lost).map(|position| Place { strand, position }) {
                    if solver.express(&self.terms(place)).is_none() {
                        undecodable.insert(self.layout.symbol(place));
                    }
                }
            }
        }
        undecodable
    }

    /// Whether the strand of some wanted symbol has too little left.
    fn needs_checks(&self) -> bool {
        let unreadable = |strand| self.layout.positions(strand, |symbol| self.unreadable.contains(symbol));
        self.lost_positions.keys().any(|&strand| unreadable(strand).count_ones() as usize > self.layout.shape.gamma())
    }

    fn plan_by_strands(&mut self) -> Plan {
        self.choose_bases(self.lost_positions.keys().copied().collect());
        let strands = self.lost_positions.clone().into_iter();
        let drafts = strands.map(|(strand, lost)| self.strand_step(strand, lost)).collect();
        self.finish(drafts)
    }

    fn plan_with_checks(&mut self) -> Result<Plan, Undecodable> {
        let solver = self.solver();
        let (mut before, mut solved, mut after) = (Vec::new(), Vec::new(), Vec::new());
        for (strand, lost) in self.lost_positions.clone() {
            let at = |position| Place { strand, position };
            // Basis symbols that are not read: unreadable ones, and those that spare checks replace.
            let unread = set_of(self.basis(strand).filter(|&position| !self.is_read(&solver, at(position))));
            // If all those are wanted anyway, the strand can do the rest with far less arithmetic.
            let from_checks = if unread & !lost == 0 { unread } else { lost };
            solved.extend(members(from_checks).map(at));
            if from_checks != lost {
                let step = self.strand_step(strand, lost & !from_checks);
                if unread == 0 { &mut before } else { &mut after }.push(step);
            }
        }
        // Strand steps read few symbols at a time, so they go first and fill the cache.
        if !solved.is_empty() {
            before.push(self.outer_step(&solver, &solved)?);
        }
        before.append(&mut after);
        Ok(self.finish(before))
    }

    fn is_read(&self, solver: &Solver, place: Place) -> bool {
        let symbol = self.layout.symbol(place);
        !self.unreadable.contains(symbol) && (self.wanted.contains(symbol) || !solver.replaces(place))
    }

    fn basis(&self, strand: usize) -> impl Iterator<Item = usize> + use<> {
        members(!self.derived[&strand]).take(self.layout.shape.w)
    }

    /// Gives each of `strands` a basis, sharing the reads evenly among the columns.
    ///
    /// Strands of one footprint take their helpers in turn. The complete design repeats each
    /// footprint just often enough for the turns to come out even, so each helper sends exactly β.
    fn choose_bases(&mut self, strands: Vec<usize>) {
        // Each column starts with all the reads that it could be asked for, and the busiest are let off.
        let mut load = vec![0; self.layout.shape.n];
        for symbol in strands.iter().flat_map(|&strand| self.layout.strand(strand)) {
            load[usize::from(symbol.column)] += 1;
        }
        let mut turns_off: HashMap<(u32, u16), usize> = HashMap::new();
        for strand in strands {
            let (symbols, footprint) = (self.layout.strand(strand), self.layout.footprint(strand));
            let mut positions: Vec<usize> = (0..symbols.len()).collect();
            positions.sort_by_cached_key(|&position| {
                let symbol = symbols[position];
                let turns = turns_off.get(&(footprint, symbol.column)).copied().unwrap_or(0);
                let unreadable = self.unreadable.contains(symbol);
                let busy = (!unreadable).then(|| (Reverse(turns), load[usize::from(symbol.column)]));
                (unreadable, !self.wanted.contains(symbol), busy)
            });
            let derived = &positions[self.layout.shape.w..];
            for column in derived.iter().map(|&position| symbols[position].column) {
                load[usize::from(column)] -= 1;
                *turns_off.entry((footprint, column)).or_default() += 1;
            }
            self.derived.insert(strand, set_of(derived.iter().copied()));
        }
    }

    /// Gives every strand a basis and solves the outer checks over them.
    fn solver(&mut self) -> Solver {
        self.choose_bases((0..self.layout.strands()).collect());
        let (mut unknown, mut known) = (Vec::new(), Vec::new());
        for (&strand, &derived) in &self.derived {
            for place in self.basis(strand).map(|position| Place { strand, position }) {
                let is_unknown = self.unreadable.contains(self.layout.symbol(place));
                if is_unknown { &mut unknown } else { &mut known }.push((place, derived));
            }
        }
        // Spare checks replace the earliest known symbols: best those that nothing else needs.
        known.sort_by_key(|&(place, _)| {
            (self.wanted.contains(self.layout.symbol(place)), self.lost_positions.contains_key(&place.strand))
        });
        let unknowns = unknown.len();
        unknown.append(&mut known);
        let restated = self.checks.restate(self.layout, &mut self.recipes, &unknown);
        let places = unknown.into_iter().map(|(place, _)| place).collect();
        Solver::new(&restated, places, unknowns, self.checks.planes())
    }

    /// A symbol as a sum of multiples of its strand's basis.
    fn terms(&mut self, place: Place) -> Vec<(Place, u8)> {
        let derived = self.derived[&place.strand];
        let Some(row) = members(derived).position(|position| position == place.position) else {
            return vec![(place, 1)];
        };
        let basis = self.basis(place.strand);
        let factors = &self.recipes.deriving(derived)[row];
        basis.map(|position| (Place { position, ..place }, factors[position])).collect()
    }

    /// Derives the positions `targets` of a strand from its basis.
    fn strand_step(&mut self, strand: usize, targets: u32) -> Draft {
        let symbols = self.layout.strand(strand);
        let terms = members(targets).flat_map(|position| self.terms(Place { strand, position }));
        Draft {
            matrix: terms.map(|(_, factor)| factor).collect(),
            sources: self.basis(strand).map(|position| symbols[position]).collect(),
            targets: members(targets).map(|position| symbols[position]).collect(),
            planes: 1,
        }
    }

    /// Computes `targets` straight from readable symbols of all strands.
    fn outer_step(&mut self, solver: &Solver, targets: &[Place]) -> Result<Draft, Undecodable> {
        let mut rows = Vec::new();
        for &target in targets {
            rows.extend(solver.express(&self.terms(target)).ok_or(Undecodable)?);
        }
        let planes = self.checks.planes();
        let planes_of = |index: usize| index * planes..(index + 1) * planes;
        let is_used = |&index: &usize| rows.iter().any(|row| row[planes_of(index)].iter().any(|&factor| factor != 0));
        let used: Vec<usize> = (0..solver.places.len()).filter(is_used).collect();
        let mut matrix = Vec::with_capacity(rows.len() * used.len() * planes);
        for row in &rows {
            used.iter().for_each(|&index| matrix.extend_from_slice(&row[planes_of(index)]));
        }
        Ok(Draft {
            sources: used.iter().map(|&index| self.layout.symbol(solver.places[index])).collect(),
            targets: targets.iter().map(|&place| self.layout.symbol(place)).collect(),
            planes,
            matrix,
        })
    }

    fn finish(&self, drafts: Vec<Draft>) -> Plan {
        let mut sources = self.layout.symbol_set();
        sources.extend(drafts.iter().flat_map(|draft| &draft.sources).copied());
        let (mut reads, outputs) = (self.present.clone(), self.lost.clone());
        reads.extend(sources.iter().filter(|&symbol| !self.wanted.contains(symbol)));

        let number = |symbols: &[Symbol]| -> HashMap<Symbol, usize> { symbols.iter().copied().zip(0..).collect() };
        let (read_index, output_index) = (number(&reads), number(&outputs));
        let source = |symbol: &Symbol| match output_index.get(symbol) {
            Some(&index) => Source::Output(index),
            None => Source::Read(read_index[symbol]),
        };
        let step = |draft: Draft| Step {
            sources: draft.sources.iter().map(source).collect(),
            targets: draft.targets.iter().map(|symbol| output_index[symbol]).collect(),
            feeds_another: draft.targets.iter().any(|&symbol| sources.contains(symbol)),
            planes: draft.planes,
            matrix: draft.matrix,
        };
        Plan { steps: drafts.into_iter().map(step).collect(), reads, outputs }
    }
}

/// The outer checks over the bases of all strands, solved for the earliest symbols possible.
struct Solver {
    /// The bases, the unreadable symbols first.
    places: Vec<Place>,
    indices: HashMap<Place, usize>,
    unknowns: usize,
    planes: usize,
    /// In reduced row echelon form, with a column for each plane of each of `places`.
    equations: Matrix,
    /// For each column, the equation that is solved for it.
    solved_by: Vec<Option<usize>>,
}

impl Solver {
    /// `restated` has a row for each plane of each of `places`, whose first `unknowns` are unreadable.
    fn new(restated: &Matrix, places: Vec<Place>, unknowns: usize, planes: usize) -> Self {
        let mut equations = restated.transposed();
        let mut solved_by = vec![None; equations.columns()];
        for (equation, column) in equations.reduce().into_iter().enumerate() {
            solved_by[column] = Some(equation);
        }
        let indices = places.iter().copied().zip(0..).collect();
        Self { places, indices, unknowns, planes, equations, solved_by }
    }

    /// Whether the checks give this basis symbol, so that `express` never uses it.
    fn replaces(&self, place: Place) -> bool {
        self.solved_by[self.indices[&place] * self.planes].is_some()
    }

    /// Rewrites a sum of multiples of basis symbols without the unreadable ones, if that can be
    /// done. The result has a row for each plane, with a factor for each plane of each of `places`.
    fn express(&self, terms: &[(Place, u8)]) -> Option<Vec<Vec<u8>>> {
        let express_plane = |plane: usize| {
            let mut row = vec![0; self.equations.columns()];
            for (place, factor) in terms {
                let column = self.indices[place] * self.planes + plane;
                row[column] ^= factor;
                if let Some(equation) = self.solved_by[column] {
                    gf::mul_add(&mut row, &self.equations[equation], *factor);
                }
            }
            row[..self.unknowns * self.planes].iter().all(|&factor| factor == 0).then_some(row)
        };
        (0..self.planes).map(express_plane).collect()
    }
}
