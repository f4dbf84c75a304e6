//! How stripes of several widths fill disks of several sizes. Pure: it does no I/O.
//!
//! The widest stripes come first, until too few disks have room for them. Then narrower ones go on over
//! the rest. With every width at hand, that leaves unused only what the P largest disks have beyond the next.

/// A narrower width is worth a code of its own until this share of the best result is reached.
const ENOUGH: f64 = 0.995;

/// The room for shards on each of some disks.
#[derive(Clone, Debug, Default)]
pub struct Rooms {
    pub bytes: Vec<u64>,
    /// The places in `bytes` of the disks in each failure domain. It is empty if no two disks share one.
    pub domains: Vec<Vec<usize>>,
}

impl From<Vec<u64>> for Rooms {
    fn from(bytes: Vec<u64>) -> Rooms {
        Rooms { bytes, domains: Vec::new() }
    }
}

impl Rooms {
    /// Like [`lay`], in the order in which stripes are placed: first those with one column in each domain, then those
    /// with two, and so on up to `most_together`, and last those that ignore the domains.
    pub fn lay(&mut self, columns: usize, most_together: usize) -> u64 {
        let columns = columns.min(self.bytes.len());
        let spread: u64 = (1..=most_together).map(|together| self.lay_spread(columns, together)).sum();
        spread + lay(&mut self.bytes, columns)
    }

    fn lay_spread(&mut self, columns: usize, together: usize) -> u64 {
        let of_domain = |disks: &Vec<usize>| disks.iter().map(|&disk| self.bytes[disk]).collect::<Vec<_>>();
        let mut rooms: Vec<Vec<u64>> = self.domains.iter().map(of_domain).collect();
        let before: Vec<Vec<u64>> = rooms.iter().map(|rooms| as_fewer_disks(rooms, together)).collect();
        let mut after = before.concat();
        if after.len() < columns.max(1) {
            return 0;
        }
        let (height, mut after) = (lay(&mut after, columns), after.into_iter());
        for ((rooms, before), disks) in rooms.iter_mut().zip(before).zip(&self.domains) {
            draw(rooms, before.iter().sum::<u64>() - after.by_ref().take(before.len()).sum::<u64>(), height);
            disks.iter().zip(rooms).for_each(|(&disk, room)| self.bytes[disk] = *room);
        }
        height
    }
}

/// At most `count` disks that hold as much as these do, if a stripe may use only `count` of these.
fn as_fewer_disks(rooms: &[u64], count: usize) -> Vec<u64> {
    let mut rooms = rooms.to_vec();
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    let (count, mut rest) = (count.min(rooms.len()), rooms.iter().sum::<u64>());
    let share = |disk: usize| {
        let room = rooms[disk].max(rest / (count - disk) as u64).min(rest);
        rest -= room;
        room
    };
    (0..count).map(share).collect()
}

/// The most that each of `columns` can hold when no disk takes two columns of one stripe.
fn column_bytes(rooms: &[u64], columns: usize) -> u64 {
    let mut rooms = rooms.to_vec();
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
    draw(rooms, height * columns as u64, height);
    height
}

/// Takes `bytes` from the disks with the most room, and at most `height` from each.
fn draw(rooms: &mut [u64], bytes: u64, height: u64) {
    let taken = |room: u64, level: u64| room.saturating_sub(level).min(height);
    // The highest level down to which the disks must be drawn.
    let (mut level, mut too_high) = (0, rooms.iter().max().map_or(0, |most| most + 1));
    while level + 1 < too_high {
        let middle = level.midpoint(too_high);
        let suffices = rooms.iter().map(|&room| taken(room, middle)).sum::<u64>() >= bytes;
        *(if suffices { &mut level } else { &mut too_high }) = middle;
    }
    rooms.iter_mut().for_each(|room| *room -= taken(*room, level));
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
    fn stripes_that_avoid_a_shared_drive_come_first() {
        let laid = |bytes: &[u64], columns| {
            let domains = [vec![0, 1, 2]].into_iter().chain((3..bytes.len()).map(|disk| vec![disk])).collect();
            let mut rooms = Rooms { bytes: bytes.to_vec(), domains };
            (rooms.lay(columns, 2), rooms.bytes)
        };
        assert_eq!(laid(&[600; 6], 4), (600, vec![400, 400, 400, 0, 0, 0]));
        assert_eq!(laid(&[600, 600, 600, 600, 600, 300], 4), (600, vec![300, 300, 300, 0, 0, 0]));
        assert_eq!(laid(&[600; 5], 5), (600, vec![0; 5]));
    }

    #[test]
    fn only_a_step_in_the_sizes_gets_a_width() {
        assert_eq!(choose_widths(&[1000, 2000, 2000, 3000, 4000, 4000], 6, 2, 0), [6, 4]);
        assert_eq!(choose_widths(&[4000, 4001, 4003, 4002, 4000, 9000], 6, 2, 0), [6]);
        assert_eq!(choose_widths(&[1000, 1000, 4000, 4000, 4000, 4000], 5, 2, 1), [5, 3]);
    }
}
