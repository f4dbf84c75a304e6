//! Snapshots in a simulated life: each is part of the model, and so is held to every property.

use super::calls::pool_path;
use super::model::Model;
use super::run::Life;
use crate::fs::{self, SnapshotError};
use crate::meta::Key;
use crate::pool::Pool;

const MOST_SNAPSHOTS: usize = 3;

/// Readers must never be able to tell.
pub fn is_half_restored(pool: &Pool) -> bool {
    pool.snapshots().unfinished_restore().is_some()
}

/// For a pool whose files and snapshots are all deleted.
pub fn assert_nothing_left(pool: &Pool, seed: u64) {
    let state = pool.parts().store.state.read();
    assert_eq!(
        (state.counts.retained_bytes, state.totals().saved_bytes, state.totals().unsure_bytes),
        (0, 0, 0),
        "seed {seed}"
    );
    for tag in *b"BHIJKLRSYZ" {
        assert_eq!(state.table.keys(&Key::new(tag), 3), Ok(vec![]), "seed {seed}: leaked keys");
    }
}

impl Life {
    /// Whether the pool is in one of the states that it may be in.
    pub fn reads_as_it_was(&self, pool: &Pool) -> fs::Result<bool> {
        Ok(self.states.contains(&Model::read_all(&pool.fs())?))
    }

    pub fn use_snapshots(&mut self, pool: &Pool) -> &'static str {
        let (mut state, snapshots) = (self.current_state(), pool.snapshots());
        let list = match snapshots.list() {
            Ok(list) if !self.outage && !self.may_be_full(pool) => list,
            _ => return "call",
        };
        let index = self.rng.usize(..list.len().max(1));
        let (event, result) = match self.rng.u8(..4) {
            0 if !list.is_empty() && list.len() < MOST_SNAPSHOTS => {
                state.take_snapshot();
                // Until it has finished, the pool reads as before it, with one more snapshot.
                self.states.push(state.clone());
                state = Model { snapshots: state.snapshots.clone(), ..(*state.snapshots[index]).clone() };
                // Commits and cuts then come in the middle of it, as they would in a long one.
                pool.parts().store.state.commit_after(self.rng.usize(..2000));
                let restored = snapshots.restore(&list[index].name, &pool_path(b"/"));
                pool.parts().store.state.commit_after(usize::MAX);
                ("restore", restored.map(drop))
            }
            choice if list.len() == MOST_SNAPSHOTS || choice == 1 && !list.is_empty() => {
                state.snapshots.remove(index);
                ("snapshot deleted", snapshots.delete(&[&list[index].name]))
            }
            _ => {
                state.take_snapshot();
                ("snapshot", snapshots.take(None).map(drop))
            }
        };
        self.tell(format_args!("{event} {index} of {}: {result:?}", list.len()));
        self.states.push(state);
        self.count(if is_half_restored(pool) { "half restored" } else { event });
        // A disk that others have filled may show only midway. The next mount must then finish the restore, or know nothing of it.
        if matches!(result, Err(SnapshotError::Unfinished { .. } | SnapshotError::WouldNotFit { .. }))
            && self.may_be_full(pool)
        {
            self.world.stop_after(0);
        }
        self.made_durable(result);
        "snapshot"
    }
}
