//! An owner who does just what `status` and the errors say, has good disks to spare, and cannot revive a dead one.

use std::path::PathBuf;

use super::model::Model;
use super::run::{Life, open, step_upkeep};
use super::world::{Ailment, World};
use crate::cli::next_steps;
use crate::fs::{Ino, Kind, NewNode};
use crate::pool::Pool;
use crate::pool::status::PoolState;

const MOST_STEPS: usize = 60;

/// The word that follows `words` in a piece of advice.
fn after(advice: &str, words: &str) -> Option<PathBuf> {
    Some(advice.split_once(words)?.1.split([' ', '`']).next()?.into())
}

impl Life {
    pub fn mount_as_advised(&mut self) -> Pool {
        let mut options = self.options.clone();
        for _ in 0..MOST_STEPS {
            let advice = match open(&self.world, &options) {
                Ok(pool) => {
                    let state =
                        Model::read_all(&pool.fs()).unwrap_or_else(|error| panic!("seed {}: {error}", self.seed));
                    assert!(self.states.contains(&state), "seed {}: a mount lost an fsync", self.seed);
                    self.states = vec![state];
                    return pool;
                }
                Err(error) => error.to_string(),
            };
            self.tell(format_args!("refused: {advice}"));
            if advice.contains("-o force") && !options.force {
                options.force = true;
            } else if !self.act_offline(&advice) {
                panic!("seed {}: stuck: {advice}", self.seed);
            }
        }
        panic!("seed {}: stuck: no mount is ever allowed", self.seed);
    }

    /// Returns false if the advice names nothing to do to an unmounted pool.
    fn act_offline(&mut self, advice: &str) -> bool {
        if let Some(bay) = after(advice, "cp -aT ").and_then(|path| World::bay_at(&path)) {
            let mut world = self.world.state();
            let copy = world.add_bay(24 << 20);
            world.bays[copy].image = world.bays[bay].image.clone();
            world.bays[copy].image.write_back();
            world.bays[bay].ailment = Some((Ailment::Gone, 100));
            drop(world);
            self.count("copied");
        } else if let Some(disk) = after(advice, "plyfs forget DIR... --disk ") {
            match Pool::forget_on(self.world.host(), &self.world.paths(), &disk, &mut |_| true) {
                Ok(_) => self.count("forgot"),
                Err(error) if error.to_string().contains("cp -aT") => return self.act_offline(&error.to_string()),
                Err(error) => panic!("seed {}: stuck: {advice}, but: {error}", self.seed),
            }
        } else {
            return false;
        }
        true
    }

    pub fn cure(&mut self, mut pool: Pool) {
        for _ in 0..MOST_STEPS {
            self.let_it_work(&pool);
            let status = pool.status();
            let steps = next_steps(&status, "/p");
            self.tell(format_args!("advised: {steps:#?}"));
            if status.state == PoolState::Healthy && status.writable && steps.is_empty() {
                assert_eq!(status.can_lose, status.code.parity() as i32, "seed {}: {status:?}", self.seed);
                // A disk that has turned read-only shows it only now.
                if self.write_something(&pool) && pool.status().state == PoolState::Healthy {
                    return self.assert_cured(&pool);
                }
            } else if let Some(step) =
                steps.iter().find(|step| step.contains("plyfs forget") || step.contains("cp -aT"))
            {
                let _ = pool.close();
                drop(pool);
                self.world.state().restart(false);
                self.act_offline(step);
                pool = self.mount_as_advised();
            } else {
                let followed = steps.iter().any(|step| self.follow(&pool, step));
                assert!(followed, "seed {}: stuck: {steps:?} {status:?}", self.seed);
            }
        }
        panic!("seed {}: stuck: the advice never ends: {:?}", self.seed, pool.status());
    }

    /// Returns false if the step is none that this owner can take.
    fn follow(&mut self, pool: &Pool, step: &str) -> bool {
        let good_disk = || self.world.add_disk(24 << 20);
        let done = if step.contains("once the pool takes writes") {
            return false;
        } else if let Some(old) = after(step, "plyfs replace /p ") {
            pool.replace(&old, &good_disk()).map(drop)
        } else if step.contains("plyfs add") || step.contains("add a disk") {
            pool.add(&good_disk()).map(drop)
        } else if step.contains("plyfs scrub") {
            pool.scrub()
        } else {
            return step.starts_with("nothing");
        };
        // A disk may show its fault only when it is written to, and then the advice changes.
        let has_changed = !next_steps(&pool.status(), "/p").iter().any(|still| still == step);
        assert!(done.is_ok() || has_changed, "seed {}: stuck: {step}, but: {done:?}", self.seed);
        true
    }

    fn let_it_work(&mut self, pool: &Pool) {
        for seconds in [3, 13] {
            self.world.pass_time(seconds);
            for _ in 0..200 {
                pool.watch();
                let _ = pool.parts().store.sealer.seal_next();
                if !step_upkeep(pool) {
                    break;
                }
            }
        }
    }

    fn write_something(&mut self, pool: &Pool) -> bool {
        let fs = pool.fs();
        let written = fs.create(Ino::ROOT, None, &NewNode::new(Kind::File, 0, 0, 0)).and_then(|(file, _)| {
            let written = fs.write(file, 0, b"probe", true).map(|()| pool.sync().is_ok());
            fs.forget(file, 1);
            written
        });
        // A pool that says it is full may refuse.
        written.unwrap_or_else(|_| pool.status().writable && fs.usage().is_ok_and(|usage| usage.available_bytes <= 5))
    }

    fn assert_cured(&mut self, pool: &Pool) {
        let state = Model::read_all(&pool.fs()).unwrap_or_else(|error| panic!("seed {}: {error}", self.seed));
        assert!(self.states.contains(&state), "seed {}: the cure changed the files", self.seed);
        self.made_durable(pool.sync());
        self.check_honesty(pool);
        self.count("cured");
    }
}
