//! What a pool over disks of given sizes would hold, before any is touched.

use serde::Serialize;

use super::PoolError;
use super::create::group_of;
use super::status::Tier;
use crate::code::CodeRequest;
use crate::disk::label::MAX_DISKS;
use crate::stripe::{Tiers, usable_bytes_when_empty};

/// The field names are those of `plan SIZE... --json`.
#[derive(Serialize)]
pub struct Forecast {
    pub usable_bytes: u64,
    pub unusable_bytes: u64,
    pub tiers: Vec<Tier>,
    #[serde(skip)]
    chosen: Tiers,
    /// Each disk's, by group.
    #[serde(skip)]
    rooms: Vec<Vec<u64>>,
}

impl Forecast {
    pub fn of(request: &CodeRequest, sizes: &[u64]) -> Result<Forecast, PoolError> {
        if sizes.len() > MAX_DISKS {
            return Err(PoolError::TooManyDisks);
        }
        let all: Vec<u64> = sizes.iter().copied().map(usable_bytes_when_empty).collect();
        let chosen = Tiers::choose(request, &all)?;
        let mut rooms = vec![Vec::new(); chosen.widest().groups()];
        for (index, &room) in all.iter().enumerate() {
            let group = group_of(index, all.len() - chosen.spare, rooms.len());
            rooms[usize::from(group)].push(room);
        }
        let filling = chosen.fill(rooms.clone());
        let (usable_bytes, tiers) = (filling.total_bytes(), Tier::list(&chosen, &filling));
        Ok(Forecast { usable_bytes, unusable_bytes: filling.unusable_bytes, tiers, chosen, rooms })
    }

    /// The usable bytes, had a disk of that size been added before the pool was filled.
    pub fn with_one_more(&self, size_bytes: u64) -> u64 {
        let mut rooms = self.rooms.clone();
        let smallest = rooms.iter_mut().min_by_key(|group| group.iter().sum::<u64>());
        smallest.expect("there is a group").push(usable_bytes_when_empty(size_bytes));
        let all = rooms.concat();
        self.chosen.clone().widened(all.len() - self.chosen.spare).fitted(&all).fill(rooms).total_bytes()
    }
}
