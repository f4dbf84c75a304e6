//! The codes that new stripes get: one for each width that the disks' sizes call for. It does no I/O.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::layers::{Rooms, choose_widths};
use super::pack::row_bytes;
use crate::code::{Code, CodeError, CodeRequest, Figures};
use crate::disk::SECTOR_BYTES;

/// Who decides how wide stripes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Widths {
    /// Format 1 does not say.
    #[default]
    Unknown,
    /// The user has named the code.
    Fixed,
    /// They follow the disks. The user may have named a w.
    Free { w: Option<usize> },
}

/// Codes of one parity, widest first. There is at least one, and with groups no more.
#[derive(Clone, Debug)]
pub struct Tiers {
    pub codes: Vec<Arc<Code>>,
    pub widths: Widths,
    /// Each stripe keeps room for a shard on this many other disks, if there are so many.
    pub spare: usize,
}

/// What some disks would hold.
#[derive(Clone, Debug, Default)]
pub struct Filling {
    /// In each tier.
    pub data_bytes: Vec<u64>,
    /// Of the disks' room, what no stripe can reach.
    pub unusable_bytes: u64,
}

impl Filling {
    pub fn total_bytes(&self) -> u64 {
        self.data_bytes.iter().sum()
    }
}

pub fn data_per_column_byte(code: &Code) -> f64 {
    row_bytes(code) as f64 / (code.alpha() * SECTOR_BYTES) as f64
}

impl Widths {
    /// `-k` and `-d` count a stripe's disks, and groups need equal shares, so each of them fixes the width.
    pub fn of(request: &CodeRequest) -> Widths {
        let is_fixed = request.k.or(request.d).is_some() || request.groups.is_some_and(|groups| groups > 1);
        if is_fixed { Widths::Fixed } else { Widths::Free { w: request.w } }
    }

    /// A code that `create` would have picked unasked was most likely not named.
    pub fn guess(code: &Code) -> Widths {
        let plain = CodeRequest { parity: Some(code.parity()), ..CodeRequest::default() };
        if Figures::of(&plain, code.columns()) == Ok(code.figures()) { Widths::Free { w: None } } else { Widths::Fixed }
    }
}

impl Tiers {
    /// For disks that each have this much room for shards.
    pub fn choose(request: &CodeRequest, rooms: &[u64]) -> Result<Tiers, CodeError> {
        let codes = vec![Arc::new(Code::choose(request, rooms.len())?)];
        Ok(Tiers { codes, widths: Widths::of(request), spare: request.spare.unwrap_or(0) }.fitted(rooms))
    }

    pub fn widest(&self) -> &Arc<Code> {
        &self.codes[0]
    }

    pub fn is_free(&self) -> bool {
        matches!(self.widths, Widths::Free { .. })
    }

    /// Whether a disk that is away keeps its part of new stripes, because no other could take it without loss of room.
    pub(super) fn counts_on_absent_disks(&self) -> bool {
        self.codes.len() > 1 || self.spare > 0
    }

    /// With the widest code on that many disks, or on as many as a stripe can span. Only free widths grow.
    pub fn widened(mut self, disks: usize) -> Tiers {
        let Widths::Free { w } = self.widths else { return self };
        let Figures { n, design, outer, .. } = self.widest().figures();
        let parity = Some(self.widest().parity());
        let request = CodeRequest { parity, w, design: Some(design), outer: Some(outer), ..CodeRequest::default() };
        // A code that is too large to mount leaves things as they are.
        let wider = (disks > n).then(|| Code::choose(&request, disks).ok()).flatten();
        self.codes.splice(..0, wider.filter(|code| code.columns() > n).map(Arc::new));
        self
    }

    /// With the narrower codes that these disks call for.
    pub fn fitted(mut self, rooms: &[u64]) -> Tiers {
        let Widths::Free { w } = self.widths else { return self };
        let widest = self.widest().clone();
        let code_of = |width: usize| {
            let known = self.codes.iter().find(|code| code.columns() == width).cloned();
            known.or_else(|| widest.narrower(width, w).ok().map(Arc::new))
        };
        let widths = choose_widths(rooms, widest.columns(), widest.parity(), self.spare);
        self.codes = widths.into_iter().filter_map(code_of).collect();
        self
    }

    /// Takes the room of each disk, group by group.
    pub fn fill(&self, groups: Vec<impl Into<Rooms>>) -> Filling {
        let mut groups: Vec<Rooms> = groups.into_iter().map(Into::into).collect();
        let mut unusable_bytes: u64 = groups.iter().flat_map(|rooms| &rooms.bytes).sum();
        let fill_tier = |code: &Arc<Code>| {
            let columns = code.columns() / code.groups() + self.spare;
            let present = groups.iter_mut().filter(|rooms| !rooms.bytes.is_empty());
            let height = present.map(|rooms| rooms.lay(columns, code.parity() + self.spare)).min().unwrap_or(0);
            let taken = groups.iter().map(|rooms| height * columns.min(rooms.bytes.len()) as u64).sum();
            unusable_bytes = unusable_bytes.saturating_sub(taken);
            (height as f64 * data_per_column_byte(code)) as u64
        };
        Filling { data_bytes: self.codes.iter().map(fill_tier).collect(), unusable_bytes }
    }
}

impl PartialEq for Tiers {
    fn eq(&self, other: &Tiers) -> bool {
        let figures = |tiers: &Tiers| tiers.codes.iter().map(|code| code.figures()).collect::<Vec<_>>();
        (self.widths, self.spare) == (other.widths, other.spare) && figures(self) == figures(other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stripe::usable_bytes_when_empty;

    const TB: u64 = 1_000_000_000_000;

    #[test]
    fn any_mix_of_disks_holds_nine_tenths_of_what_reed_solomon_could() {
        for seed in 0..60 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let kinds: Vec<u64> = (0..1 << (seed % 5)).map(|_| rng.u64(TB / 4..24 * TB)).collect();
            let mut sizes: Vec<u64> = (0..5 + seed / 3).map(|_| kinds[rng.usize(..kinds.len())]).collect();
            let parity = [None, Some(1), None, Some(3)][seed as usize % 4].filter(|_| sizes.len() < 14);
            let rooms: Vec<u64> = sizes.iter().copied().map(usable_bytes_when_empty).collect();
            let tiers = Tiers::choose(&CodeRequest { parity, ..CodeRequest::default() }, &rooms).unwrap();
            sizes.sort_unstable();
            let best: u64 = sizes.iter().rev().skip(parity.unwrap_or(2)).sum();
            let stored = tiers.fill(vec![rooms]).total_bytes();
            assert!((best / 10 * 9..best).contains(&stored), "seed {seed}: {stored} of {best} on {sizes:?}");
        }
    }

    #[test]
    fn two_large_disks_mirror_each_other() {
        let tiers = Tiers::choose(&CodeRequest::default(), &[TB, TB, 9 * TB, 9 * TB]).unwrap();
        let mirror = Code::from_bytes(&tiers.codes[1].to_bytes()).unwrap().figures();
        assert_eq!((tiers.codes.len(), mirror.n, mirror.k), (2, 2, 1));
    }

    #[test]
    fn a_named_code_is_the_only_one() {
        let request = CodeRequest { k: Some(3), ..CodeRequest::default() };
        let tiers = Tiers::choose(&request, &[TB, TB, 9 * TB, 9 * TB, 9 * TB]).unwrap();
        assert_eq!(tiers.clone().widened(8).codes.iter().map(|code| code.columns()).collect::<Vec<_>>(), [5]);
        assert_eq!(tiers.fill(vec![vec![TB, TB, 9 * TB, 9 * TB, 9 * TB]]).unusable_bytes, 24 * TB);
    }
}
