//! How stripes of several widths fill disks of several sizes. Pure: it does no I/O.
//!
//! The widest stripes come first, until too few disks have room for them. Then narrower ones go on over
//! the rest. With every width at hand, that leaves unused only what the P largest disks have beyond the next.

/// A narrower width is worth a code of its own until this share of the best result is reached.
const ENOUGH: f64 = 0.995;

/// The most that each of `columns` can hold when no disk takes two columns of one stripe.
fn column_bytes(rooms: &mut [u64], columns: usize) -> u64 {
    rooms.sort_unstable();
    // With the largest disks each given a column outright, the rest share the other columns.
    let shared = |outright: usize| rooms[..rooms.len() - outright].iter().sum::<u64>() / (columns - outright) as u64;
    (0..columns).map(shared).min().unwrap_or(0)
}

/// Lays stripes on the disks with the most room until none fits, and leaves in `rooms` what remains.
/// Returns the bytes of one column. With fewer disks than `columns`, the other columns take no room.
pub fn lay(rooms: &mut [u64], columns: usize) -> u64 {
    let columns = columns.min(rooms.len());
    let height = column_bytes(rooms, columns);
    let taken = |room: u64, level: u64| room.saturating_sub(level).min(height);
    // The highest level down to which the disks must be drawn.
    let (mut level, mut too_high) = (0, rooms.last().map_or(0, |most| most + 1));
    while level + 1 < too_high {
        let middle = level.midpoint(too_high);
        let suffices = rooms.iter().map(|&room| taken(room, middle)).sum::<u64>() >= height * columns as u64;
        *(if suffices { &mut level } else { &mut too_high }) = middle;
    }
    rooms.iter_mut().for_each(|room| *room -= taken(*room, level));
    height
}

/// The widths that are worth having, from `widest` down. Each stripe keeps room on `spare` more disks.
pub fn choose_widths(rooms: &[u64], widest: usize, parity: usize, spare: usize) -> Vec<usize> {
    let stored = |widths: &[usize]| {
        let mut rooms = rooms.to_vec();
        widths.iter().map(|width| lay(&mut rooms, width + spare) as f64 * (width - parity) as f64).sum::<f64>()
    };
    let all: Vec<usize> = (parity + 1..=widest).rev().collect();
    let (enough, mut chosen) = (ENOUGH * stored(&all), vec![widest]);
    while stored(&chosen) < enough {
        let with = |more: &usize| all.iter().copied().filter(|w| w == more || chosen.contains(w)).collect::<Vec<_>>();
        let trials = all.iter().filter(|width| !chosen.contains(width)).map(with).map(|trial| (stored(&trial), trial));
        // Of two that store as much, the wider is faster.
        chosen = trials.min_by(|a, b| b.0.total_cmp(&a.0)).expect("all of them are enough").1;
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layer_is_what_taking_from_the_roomiest_disks_comes_to() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut rooms: Vec<u64> = (0..rng.usize(1..9)).map(|_| rng.u64(..60)).collect();
            let (columns, mut model, mut stripes) = (rng.usize(1..=rooms.len()), rooms.clone(), 0);
            model.sort_by(|a, b| b.cmp(a));
            while model[columns - 1] > 0 {
                model[..columns].iter_mut().for_each(|room| *room -= 1);
                model.sort_by(|a, b| b.cmp(a));
                stripes += 1;
            }
            assert_eq!(lay(&mut rooms, columns), stripes, "seed {seed}");
            rooms.sort_by(|a, b| b.cmp(a));
            assert!(rooms.iter().zip(&model).all(|(left, model)| left.abs_diff(*model) <= 1), "seed {seed}");
        }
    }

    #[test]
    fn only_a_step_in_the_sizes_gets_a_width() {
        assert_eq!(choose_widths(&[1000, 2000, 2000, 3000, 4000, 4000], 6, 2, 0), [6, 4]);
        assert_eq!(choose_widths(&[4000, 4001, 4003, 4002, 4000, 9000], 6, 2, 0), [6]);
        assert_eq!(choose_widths(&[1000, 1000, 4000, 4000, 4000, 4000], 5, 2, 1), [5, 3]);
    }
}
