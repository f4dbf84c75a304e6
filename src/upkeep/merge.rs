//! Which small stripes are worth merging now? Pure: it does no I/O.

/// How many are looked at. With that many, they are merged even beside applications.
pub const SMALL_AT_ONCE: usize = 256;
const FEWEST_TO_MERGE: usize = 8;

/// How much reason there is to merge.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Busy,
    Idle,
    /// Every stripe less is room for users.
    FewInodes,
}

/// Takes the stripes' live bytes, oldest first, and what the new one can hold of a `full` one. Returns indices.
pub fn choose_merge(sizes: &[u64], full: u64, room: u64, occasion: Occasion) -> Vec<usize> {
    let fitting = |order: Vec<usize>| {
        let mut sum = 0;
        order.into_iter().take_while(|&index| (sum += sizes[index], sum <= room).1).collect::<Vec<_>>()
    };
    let sum = |chosen: &[usize]| chosen.iter().map(|&index| sizes[index]).sum::<u64>();
    let oldest = fitting((0..sizes.len()).collect());
    // The result is large, and so is never merged again.
    if occasion == Occasion::Idle && sum(&oldest) >= full / 2 && oldest.len() < sizes.len() {
        return oldest;
    } else if occasion == Occasion::Busy && sizes.len() < SMALL_AT_ONCE {
        return Vec::new();
    }
    let mut smallest: Vec<_> = (0..sizes.len()).collect();
    smallest.sort_by_key(|&index| sizes[index]);
    let mut chosen = fitting(smallest);
    let is_needed = occasion == Occasion::FewInodes;
    // Each byte lands in a stripe at least twice as large, so it is rewritten only a few times.
    while !is_needed && chosen.last().is_some_and(|&largest| 2 * sizes[largest] > sum(&chosen)) {
        chosen.pop();
    }
    chosen.sort();
    if chosen.len() >= if is_needed { 2 } else { FEWEST_TO_MERGE } { chosen } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_few_inodes_any_two_that_fit_are_merged() {
        let chosen = |sizes, occasion| choose_merge(sizes, 100, 40, occasion);
        assert_eq!(chosen(&[16, 30, 16, 16], Occasion::Idle), [0; 0]);
        assert_eq!(chosen(&[16, 30, 16, 16], Occasion::FewInodes), [0, 2]);
        assert_eq!(chosen(&[30, 30], Occasion::FewInodes), [0; 0]);
    }

    #[test]
    fn a_trickle_ends_in_large_stripes_and_is_rewritten_only_a_few_times() {
        const FULL: u64 = 1 << 16;
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (largest, mut small, mut written, mut rewritten) = (2 << (seed % 15), Vec::new(), 0, 0);
            while written < 8 * FULL.min(largest * 200) {
                small.push(rng.u64(1..largest));
                written += small[small.len() - 1];
                while let chosen @ [_, ..] = &choose_merge(&small, FULL, FULL, Occasion::Idle)[..] {
                    let bytes: u64 = chosen.iter().rev().map(|&index| small.remove(index)).sum();
                    assert!(chosen.len() > 1 && bytes <= FULL);
                    small.extend((bytes < FULL / 2).then_some(bytes));
                    rewritten += bytes;
                }
                assert!(small.iter().sum::<u64>() <= FULL && small.len() < 32, "seed {seed}: {small:?}");
            }
            assert!(rewritten <= 8 * written, "seed {seed}: {rewritten} of {written}");
        }
    }

    #[test]
    fn beside_applications_only_a_crowd_is_merged() {
        assert!(choose_merge(&[30; 20], 100, 100, Occasion::Busy).is_empty());
        assert_eq!(choose_merge(&[1; SMALL_AT_ONCE], 100, 100, Occasion::Busy).len(), 100);
    }
}
