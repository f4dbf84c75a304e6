//! Honest: take away as many disks as the pool says that it can lose, and every fsynced byte still reads.

use super::afflict::Secret;
use super::run::Life;
use super::world::{Ailment, World};
use crate::pool::status::{DiskState, Status};
use crate::pool::{Pool, check_on};

impl Life {
    pub fn check_honesty(&mut self, pool: &Pool) -> &'static str {
        if self.rng.u8(..4) == 0 {
            self.hold_check_to_its_word();
            return "upkeep";
        }
        // Time enough to notice what is plain, but none to repair it.
        pool.watch();
        self.world.pass_time(13);
        pool.parts().upkeep.surveyor.survey_all();
        let status = pool.status();
        if !self.has_stopped() {
            self.hold_to_its_word(self.copy_of_world(), &status, Secret::Mount, "honest");
        }
        "upkeep"
    }

    fn hold_check_to_its_word(&mut self) {
        let copy = self.copy_of_world();
        copy.state().restart(true);
        if let Ok(status) = check_on(copy.host(), &copy.paths(), &self.options, &mut |_, _| (), &mut |_| ()) {
            self.hold_to_its_word(copy, &status, Secret::Healing, "honest check");
        }
    }

    pub fn copy_of_world(&self) -> World {
        let copy = self.world.fork();
        let mut state = copy.state();
        (state.stop_at, state.vanish_at) = (None, None);
        drop(state);
        copy
    }

    /// Disks with faults of the kind `unknown` or more secret are among those taken, since the pool counts on them.
    fn hold_to_its_word(&mut self, copy: World, status: &Status, unknown: Secret, event: &'static str) {
        let present = status.disks.iter().filter(|disk| !matches!(disk.state, DiskState::Missing | DiskState::Hung));
        let mut bays: Vec<_> =
            present.filter_map(|disk| Some((World::bay_at(disk.path.as_ref())?, disk.metadata))).collect();
        let is_secret = |bay: usize| self.secrets.get(&bay).is_some_and(|&secret| secret >= unknown);
        let Ok(count) = usize::try_from(status.can_lose) else { return };
        if bays.iter().filter(|(bay, _)| is_secret(*bay)).count() > count {
            return;
        }
        self.rng.shuffle(&mut bays);
        let keepers_first = self.rng.u8(..3) > 0;
        bays.sort_by_key(|&(bay, keeper)| (!is_secret(bay), keepers_first && !keeper, self.tainted.contains(&bay)));
        let kept: Vec<usize> = bays.iter().skip(count).map(|&(bay, _)| bay).collect();
        self.tell(format_args!("{event}: it can lose {count}, so only bays {kept:?} stay"));
        let mut world = copy.state();
        world.restart(true);
        for (_, bay) in world.bays.iter_mut().enumerate().filter(|(bay, _)| !kept.contains(bay)) {
            bay.ailment = Some((Ailment::Gone, 100));
        }
        drop(world);
        let pool = self.open_read_only(&copy).map_err(|error| error.to_string());
        let read = pool.and_then(|pool| self.reads_as_it_was(&pool).map_err(|error| error.to_string()));
        assert_eq!(read, Ok(true), "seed {}: not honest, with bays {kept:?} left: {status:?}", self.seed);
        self.count(event);
    }
}
