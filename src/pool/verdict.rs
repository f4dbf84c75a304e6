//! How safe is the pool? Pure: it does no I/O.
//!
//! `status`, `check`, the log, alerts and metrics all have their answer from here. Where the facts
//! leave a doubt, it assumes the worse.

use super::status::PoolState;
use crate::disk::Crowding;
use crate::stripe::Harm;

/// All that decides how safe a pool is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// The least of any data.
    pub parity: usize,
    /// Disks that are away, or that may lack shards of which no survey has told yet.
    pub disks_out: usize,
    /// More disks are away than the parity, and no survey has told yet what that has cost.
    pub may_have_loss: bool,
    /// Disks with files that this user may not open.
    pub disks_denied: usize,
    /// Every disk is present, even those that were healed elsewhere, and no shard is known to be missing.
    pub whole: bool,
    /// The least margin of a stripe that lacks shards.
    pub worst_margin: Option<i32>,
    pub harm: Harm,
    /// Copies of the metadata that are at hand and not known to be bad.
    pub good_copies: usize,
    /// Some bytes of a file or of the metadata do not decode.
    pub has_loss: bool,
    /// Something else needs the user: see [`super::status::Status::problems`].
    pub has_problem: bool,
    /// A job is putting redundancy back.
    pub restoring: bool,
}

/// How safe a pool is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub state: PoolState,
    /// Negative if some data cannot be read.
    pub can_lose: i32,
}

impl Facts {
    /// How many more shards any stripe could lose, if those that are there are sound.
    fn spare_shards(&self) -> i32 {
        let parity = self.parity as i32;
        (parity - self.disks_out as i32).max(0).min(self.worst_margin.unwrap_or(parity))
    }

    /// The bad blocks and the denied files may be in the stripe that lacks most.
    fn spare_sound_shards(&self) -> i32 {
        self.spare_shards() - (self.harm.disks + self.disks_denied) as i32
    }
}

/// How many whole drives or servers may fail, given how the shards of the worst stripe and the good copies lie on them.
pub fn judge_drives(facts: &Facts, shards: &Crowding, copies: &Crowding) -> i32 {
    let by_shards = shards.domains_within(facts.spare_sound_shards().max(0) as usize);
    let by_copies = copies.domains_within(facts.good_copies.saturating_sub(1));
    judge(facts).can_lose.min(by_shards.min(by_copies) as i32)
}

pub fn judge(facts: &Facts) -> Verdict {
    let (parity, by_shards, by_copies) = (facts.parity as i32, facts.spare_shards(), facts.good_copies as i32 - 1);
    let margin = facts.spare_sound_shards().min(by_copies);
    let is_sound = facts.whole && by_copies >= parity && !facts.harm.lasting && !facts.has_problem;
    let state = match () {
        () if facts.has_loss => PoolState::Damaged,
        () if facts.restoring => PoolState::Rebuilding,
        () if is_sound && facts.disks_denied == 0 => PoolState::Healthy,
        () => PoolState::Degraded,
    };
    let can_lose = match () {
        () if facts.has_loss => by_shards.min(-1),
        () if facts.may_have_loss || facts.disks_denied as i32 > by_shards.max(0) => -1,
        () => margin.max(0),
    };
    Verdict { state, can_lose }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn every_small_pool() -> impl Iterator<Item = Facts> {
        (0..3 * 4 * 4 * 5 * 4 * 6 * 32).map(|mut number: usize| {
            let mut digit = |base: usize| (number % base, number /= base).0;
            Facts {
                parity: 1 + digit(3),
                disks_out: digit(4),
                may_have_loss: false,
                disks_denied: digit(4),
                worst_margin: [None, Some(-1), Some(0), Some(1), Some(2)][digit(5)],
                harm: Harm { disks: digit(4), lasting: digit(2) == 1 },
                good_copies: digit(6),
                whole: digit(2) == 1,
                has_loss: digit(2) == 1,
                has_problem: digit(2) == 1,
                restoring: digit(2) == 1,
            }
        })
    }

    #[test]
    fn the_disks_that_it_offers_leave_a_stripe_and_a_copy() {
        for facts in every_small_pool() {
            let Ok(lose @ 1..) = usize::try_from(judge(&facts).can_lose) else { continue };
            let bad = lose + facts.harm.disks + facts.disks_denied;
            assert!(bad + facts.disks_out <= facts.parity && lose < facts.good_copies && !facts.has_loss, "{facts:?}");
            assert!(facts.worst_margin.is_none_or(|margin| bad as i32 <= margin), "{facts:?}");
        }
    }

    #[test]
    fn drives_count_as_disks_do_unless_disks_share_them() {
        let apart = Crowding::of_counts(vec![1; 8]);
        for facts in every_small_pool() {
            assert_eq!(judge_drives(&facts, &apart, &apart), judge(&facts).can_lose, "{facts:?}");
        }
        let sound = Facts { parity: 2, whole: true, good_copies: 4, ..Facts::default() };
        let drives = |facts, shards: &[usize], copies: &[usize]| {
            judge_drives(&facts, &Crowding::of_counts(shards.to_vec()), &Crowding::of_counts(copies.to_vec()))
        };
        assert_eq!(drives(sound, &[2, 2, 2, 2], &[1, 1, 1, 1]), 1);
        assert_eq!(drives(Facts { disks_out: 1, ..sound }, &[2, 2, 2, 2], &[1, 1, 1, 1]), 0);
        assert_eq!(drives(sound, &[3, 1, 1], &[2, 1, 1]), 0);
        assert_eq!([drives(sound, &[1; 5], &[4]), drives(sound, &[1; 5], &[2, 2])], [0, 1]);
    }

    #[test]
    fn healthy_is_said_only_of_a_pool_that_lacks_nothing_for_long() {
        for facts in every_small_pool().filter(|facts| judge(facts).state == PoolState::Healthy) {
            assert!(facts.whole && facts.good_copies > facts.parity && facts.disks_denied == 0, "{facts:?}");
            assert!(!(facts.has_loss || facts.has_problem || facts.harm.lasting), "{facts:?}");
        }
        let sound = Facts { parity: 2, whole: true, good_copies: 3, ..Facts::default() };
        assert_eq!(judge(&sound), Verdict { state: PoolState::Healthy, can_lose: 2 });
        assert_eq!(judge(&Facts { good_copies: 1, ..sound }), Verdict { state: PoolState::Degraded, can_lose: 0 });
    }
}
