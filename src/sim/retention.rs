//! The schedule from the owner's side: over random histories, what must still be in a snapshot and what must be gone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use jiff::tz::TimeZone;

use super::calendar::{Calendar, ZONES};
use super::calls::{noise, pool_path};
use super::fixture::{fill, idle};
use super::retention_promises::{Promises, StateNumber, count};
use super::run::{create_and_open, open, options};
use super::seeds::{Reached, check_seeds, tell};
use super::trees::{Tree, change, walk_with_root};
use super::world::World;
use crate::code::CodeRequest;
use crate::disk::{Fault, Host};
use crate::fs::{Changes, Ino, Kind, NewNode, Origin, Period, Schedule, Snapshot, SnapshotError, SnapshotId};
use crate::pool::Pool;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const BEFORE_RESTORE_LIFETIME: u64 = 30 * DAY;
/// A snapshot may count as in use for this long after its last file was closed.
const MOST_LINGERING: u64 = 120;
/// The thread runs at least this often, or it would take the next reading of the clock for a jump and wait.
const MOST_TIME_UNTENDED: u64 = 300 * DAY;
const FILLER: &[u8] = b"filler";

/// A snapshot that the owner has seen in the list.
struct Listed {
    snapshot: Snapshot,
    origin: Origin,
    state: StateNumber,
    is_held: bool,
    open_file: Option<Ino>,
    closed_at: u64,
}

/// What the last change of the counts has announced.
struct Notice {
    /// The next boundary.
    until: u64,
    /// These must stay until then.
    spared: BTreeSet<SnapshotId>,
    /// These must go then.
    named: BTreeSet<SnapshotId>,
}

struct History {
    rng: Rng,
    world: World,
    pool: Pool,
    calendar: Calendar,
    schedule: Schedule,
    promises: Promises,
    /// Every tree that the pool has had, by its number.
    states: Vec<Tree>,
    live: StateNumber,
    listed: BTreeMap<SnapshotId, Listed>,
    notice: Option<Notice>,
    tended_at: u64,
    is_short_of_space: bool,
    reached: Reached,
}

impl Listed {
    fn may_be_spared(&self, now: u64) -> bool {
        self.is_held || self.open_file.is_some() || now < self.closed_at + MOST_LINGERING
    }
}

impl History {
    fn new(seed: u64) -> History {
        let (mut rng, world) = (Rng::with_seed(seed), World::new(seed, &[6 << 20; 4]));
        let zone = TimeZone::posix(ZONES[seed as usize % ZONES.len()]).unwrap();
        world.state().time_zone = Some(zone.clone());
        world.pass_time(rng.u64(..365 * DAY));
        let pool = create_and_open(&world, &CodeRequest::default(), &options());
        let mut history = History {
            rng,
            states: vec![walk_with_root(&pool.fs(), Ino::ROOT)],
            world,
            pool,
            calendar: Calendar(zone),
            schedule: Schedule { off: true, ..Schedule::default() },
            promises: Promises::default(),
            live: 0,
            listed: BTreeMap::new(),
            notice: None,
            tended_at: 0,
            is_short_of_space: false,
            reached: Reached::new(),
        };
        let schedule = history.choose_counts(5);
        history.set_schedule(schedule);
        history
    }

    fn now(&self) -> u64 {
        self.world.wall_clock().duration_since(UNIX_EPOCH).unwrap().as_secs()
    }

    fn tell(&self, step: impl std::fmt::Display) {
        tell(format_args!("{} {step}", self.calendar.local_time(self.now())));
    }

    /// The clock lands on the very start of that second, so the I/O of the next step does not take it to another.
    fn move_clock_to(&mut self, time: u64) {
        let (now, time) = (self.now(), time.max(self.now() + 1));
        self.promises.pass(&self.calendar, (now, time), self.schedule, self.live);
        let mut state = self.world.state();
        state.uptime = Duration::from_secs(state.uptime.as_secs() + time - now);
    }

    fn next_boundary(&self) -> u64 {
        self.calendar.next_end(self.now(), |period| count(self.schedule, period) > 0)
    }

    fn let_time_pass(&mut self) {
        let now = self.now();
        let next_end = |wanted| self.calendar.next_end(now, |period| period == wanted);
        let from_restores = self.listed.values().filter(|listed| listed.origin == Origin::Restore);
        let first_expiry = from_restores.map(|it| it.snapshot.created + BEFORE_RESTORE_LIFETIME).find(|&at| at > now);
        let time = match self.rng.u8(..40) {
            0..=7 => now + self.rng.u64(..2 * HOUR),
            8..=19 => next_end(Period::Hourly),
            20..=28 => next_end(Period::Daily),
            29..=31 => next_end(Period::Weekly),
            32 | 33 => next_end(Period::Monthly),
            34 if self.rng.bool() => next_end(Period::Yearly),
            34 | 35 => self.calendar.next_shift(now).unwrap_or(now) - self.rng.u64(..3) * HOUR,
            36 | 37 => first_expiry.unwrap_or(now),
            _ => now + self.rng.u64(7 * DAY..42 * DAY),
        };
        let time = time - 1 + [0, 1, 1, 2][self.rng.usize(..4)];
        self.move_clock_to(time);
    }

    fn read_live_state(&mut self) {
        let tree = walk_with_root(&self.pool.fs(), Ino::ROOT);
        self.live = self.states.iter().position(|state| *state == tree).unwrap_or(self.states.len());
        self.states.extend((self.live == self.states.len()).then_some(tree));
        self.promises.note_event();
        self.tell(format_args!("the pool is in state {}", self.live));
    }

    fn change_files(&mut self) {
        let fs = self.pool.fs();
        change(&fs, &self.states[self.live], &mut self.rng);
        if walk_with_root(&fs, Ino::ROOT) == self.states[self.live] {
            fs.set_attributes(Ino::ROOT, &Changes { uid: Some(self.rng.u32(1..)), ..Changes::default() }).unwrap();
        }
        self.read_live_state();
    }

    /// Checks what must hold at every moment, and returns the snapshots that have expired since the last check.
    fn check(&mut self) -> BTreeSet<SnapshotId> {
        let (now, list) = (self.now(), self.pool.snapshots().list().unwrap());
        for snapshot in list.iter().filter(|snapshot| !self.listed.contains_key(&snapshot.id)).collect::<Vec<_>>() {
            let (tree, origin) = (walk_with_root(&self.pool.fs(), snapshot.root()), snapshot.origin());
            let state = self.states.iter().position(|state| *state == tree).expect("a state that the pool has had");
            self.tell(format_args!("{:?} of state {state} appears, by {origin:?}", snapshot.id));
            let listed =
                Listed { snapshot: snapshot.clone(), origin, state, is_held: false, open_file: None, closed_at: 0 };
            self.listed.insert(snapshot.id, listed);
        }
        let gone: BTreeMap<_, _> = self.listed.extract_if(.., |_, it| !list.contains(&it.snapshot)).collect();
        for (id, listed) in &gone {
            self.tell(format_args!("{id:?} of state {} expires", listed.state));
            assert!(!listed.is_held && listed.open_file.is_none(), "{id:?} expired while held or in use");
            match listed.origin {
                Origin::Hand => panic!("{id:?} expired, though the owner took it"),
                Origin::Restore => {
                    assert!(now >= listed.snapshot.created + BEFORE_RESTORE_LIFETIME, "{id:?} expired early");
                    self.reached.insert("a snapshot from before a restore expired");
                }
                Origin::Schedule => {
                    assert!(!self.schedule.off, "{id:?} expired while the schedule was off");
                    let is_spared = self.notice.as_ref().is_some_and(|it| now < it.until && it.spared.contains(id));
                    assert!(!is_spared || self.is_short_of_space, "{id:?} expired before the next boundary");
                }
            }
        }
        if self.is_short_of_space {
            self.promises.waive_outlived(self.schedule);
        }
        // The present state needs its snapshot only once it changes.
        self.assert_promises_kept(|state| state != self.live);
        gone.into_keys().collect()
    }

    fn assert_promises_kept(&self, is_due: impl Fn(StateNumber) -> bool) {
        for (state, period, age) in self.promises.states(self.schedule).filter(|promise| is_due(promise.0)) {
            let is_kept = self.listed.values().any(|it| it.state == state && it.origin == Origin::Schedule);
            assert!(is_kept, "no snapshot has state {state}, which ended a {period:?} period {age} periods ago");
        }
    }

    /// Runs the thread that tends snapshots, and checks that it leaves nothing undone. Returns what has expired.
    fn tend(&mut self) -> BTreeSet<SnapshotId> {
        let upkeep = &self.pool.parts().upkeep;
        while upkeep.snapshots.step() | upkeep.chores.step() {}
        self.tell("the thread has run");
        let (gone, now) = (self.check(), self.now());
        self.tended_at = now;
        self.assert_promises_kept(|_| true);
        let mortal = |origin| self.listed.values().filter(move |it| it.origin == origin && !it.may_be_spared(now));
        for Listed { snapshot, .. } in mortal(Origin::Restore) {
            assert!(now < snapshot.created + BEFORE_RESTORE_LIFETIME, "{:?} outlived its 30 days", snapshot.id);
        }
        if let Some(notice) = self.notice.take_if(|notice| now >= notice.until) {
            let left = mortal(Origin::Schedule).find(|listed| notice.named.contains(&listed.snapshot.id));
            assert_eq!(left.map(|listed| listed.snapshot.id), None, "it was announced to expire");
        }
        if !self.schedule.off && self.notice.is_none() {
            // The snapshot that the schedule takes when it is turned on may come on top of the counts.
            let most = 1 + Period::ALL.map(|period| count(self.schedule, period)).iter().sum::<u32>();
            assert!(mortal(Origin::Schedule).count() <= most as usize, "too many are kept for {:?}", self.schedule);
        }
        gone
    }

    fn choose_counts(&mut self, changes: usize) -> Schedule {
        let mut schedule = Schedule { off: false, ..self.schedule };
        for _ in 0..changes {
            *schedule.count_mut(Period::ALL[self.rng.usize(..5)]) = self.rng.u32(..6);
        }
        schedule.daily += u32::from(schedule == Schedule::default());
        schedule
    }

    fn set_schedule(&mut self, schedule: Schedule) {
        self.tend();
        let (snapshots, earlier, now) = (self.pool.snapshots(), self.schedule, self.now());
        let stored = snapshots.summary().unwrap().schedule;
        let preview = snapshots.preview_schedule(|it| *it = schedule).unwrap();
        assert_eq!(snapshots.summary().unwrap().schedule, stored, "a preview changed the schedule");
        let outcome = snapshots.edit_schedule(|it| *it = schedule).unwrap();
        let named: BTreeSet<_> = outcome.expiring.iter().map(|snapshot| snapshot.id).collect();
        self.tell(format_args!("{schedule:?} will expire {named:?}"));
        self.schedule = schedule;
        assert_eq!((&preview.expiring, preview.expiring_at), (&outcome.expiring, self.next_boundary()));
        // One that was held or in use may have been overdue already.
        let spared = self.listed.iter().filter(|(_, listed)| !listed.may_be_spared(now)).map(|(&id, _)| id).collect();
        self.notice = Some(Notice { until: outcome.expiring_at, spared, named });
        self.tend();
        if earlier.off {
            self.promises.note_event();
            let has_present = |listed: &Listed| listed.state == self.live && listed.origin == Origin::Schedule;
            assert!(self.listed.values().any(has_present), "turning the schedule on took no snapshot");
        }
        if Period::ALL.iter().any(|&period| count(schedule, period) < count(earlier, period)) && self.rng.bool() {
            self.await_announced_expiry();
        }
    }

    /// If nothing happens until the next boundary, the snapshots that were named expire then, and no others.
    fn await_announced_expiry(&mut self) {
        let Notice { until, spared, named } = self.notice.as_ref().expect("the counts were just changed");
        let is_scheduled = |id: &&SnapshotId| self.listed.get(id).is_some_and(|it| it.origin == Origin::Schedule);
        let watched: BTreeSet<_> = spared.iter().filter(is_scheduled).copied().collect();
        let (until, named) = (*until, named & &watched);
        if self.now() + 1 < until {
            self.move_clock_to(until - 1);
            self.tend();
        }
        self.move_clock_to(until);
        assert_eq!(&self.tend() & &watched, named, "other snapshots expired than were announced");
        self.reached.extend((!named.is_empty()).then_some("a lower count expired what it had named"));
    }

    fn turn_off(&mut self) {
        self.pool.snapshots().edit_schedule(|schedule| schedule.off = true).unwrap();
        (self.schedule.off, self.notice) = (true, None);
        self.promises.note_event();
        self.tell("the schedule is off");
        assert_eq!(self.pool.snapshots().summary().unwrap().schedule, self.schedule);
    }

    fn remount(&mut self) {
        if self.rng.bool() {
            self.pool.close().unwrap()
        } else {
            self.pool.fs().sync().unwrap()
        }
        self.world.state().restart(true);
        self.listed.values_mut().for_each(|listed| listed.open_file = None);
        self.let_time_pass();
        self.pool = open(&self.world, &options()).unwrap();
        self.tell("mounted anew");
    }

    /// Holds, releases, opens, closes, deletes or restores one.
    fn use_a_snapshot(&mut self) {
        let (fs, snapshots, now) = (self.pool.fs(), self.pool.snapshots(), self.now());
        let Some(&id) = self.rng.choice(self.listed.keys()) else { return };
        let listed = self.listed.get_mut(&id).unwrap();
        let name = listed.snapshot.name.clone();
        let verb = match (self.rng.u8(..8), listed.open_file) {
            (_, Some(file)) => {
                fs.note_closed(file);
                (listed.open_file, listed.closed_at) = (None, now);
                "closed"
            }
            (0 | 1, _) => {
                let file = self.rng.choice(self.states[listed.state].values()).unwrap().ino.seen_in(Some(id));
                fs.note_opened(file);
                listed.open_file = Some(file);
                "opened"
            }
            (choice, _) if listed.is_held && choice < 6 || choice < 4 => {
                if listed.is_held {
                    assert_eq!(snapshots.delete(&[&name]), Err(SnapshotError::Held(name.clone())));
                }
                listed.is_held = !listed.is_held;
                snapshots.set_held(&[&name], listed.is_held).unwrap();
                if listed.is_held { "held" } else { "released" }
            }
            (4 | 5, _) => {
                snapshots.delete(&[&name]).unwrap();
                let Listed { origin, state, .. } = self.listed.remove(&id).unwrap();
                if origin == Origin::Schedule {
                    self.promises.waive(state);
                    // One that was announced to expire may take its place.
                    self.notice.iter_mut().for_each(|notice| notice.named.clear());
                }
                "deleted"
            }
            _ => {
                let before = snapshots.restore(&name, &pool_path(b"/")).unwrap().before;
                assert_eq!((before.origin(), before.created), (Origin::Restore, now));
                self.read_live_state();
                "restored"
            }
        };
        self.tell(format_args!("{id:?} is {verb}"));
    }

    fn step(&mut self) {
        match self.rng.u8(..100) {
            0..=54 => {
                self.let_time_pass();
                if self.rng.bool() {
                    self.tend();
                }
                if self.rng.u8(..4) > 0 {
                    self.change_files();
                }
            }
            55..=61 => self.change_files(),
            62..=67 => drop(self.tend()),
            68..=84 => self.use_a_snapshot(),
            85 | 86 => drop(self.pool.snapshots().take(None).unwrap()),
            87..=89 => self.remount(),
            90 | 91 if !self.schedule.off => self.turn_off(),
            _ => {
                let changes = self.rng.usize(..3);
                let schedule = self.choose_counts(changes);
                self.set_schedule(schedule);
            }
        }
        self.check();
        if self.now() > self.tended_at + MOST_TIME_UNTENDED {
            self.tend();
        }
        // The next step must not be carried into another second by its I/O.
        if self.world.uptime().subsec_millis() > 300 {
            self.move_clock_to(0);
        }
    }

    /// A file fills the pool and is deleted after a boundary, so that only snapshots have it. All writes are refused.
    fn outlast_a_full_pool(&mut self) {
        let schedule = self.choose_counts(0);
        self.set_schedule(schedule);
        let fs = self.pool.fs();
        let create = |name| fs.create(Ino::ROOT, Some(name), &NewNode::new(Kind::File, 0o600, 0, 0)).unwrap().0;
        let (filler, log, record) = (create(FILLER), create(b"log"), noise(0, 1 << 20));
        fill(&self.pool, filler);
        fs.forget(filler, 1);
        self.is_short_of_space = true;
        self.read_live_state();
        let full = self.live;
        self.move_clock_to(self.next_boundary());
        if self.rng.bool() {
            self.tend();
        }
        fs.unlink(Ino::ROOT, FILLER).unwrap();
        self.read_live_state();
        while self.promises.states(schedule).any(|(state, ..)| state == full) {
            assert_eq!(fs.write(log, 0, &record, true), Err(Fault::NoSpace.into()));
            let longest = self.promises.states(schedule).filter(|it| it.0 == full).last().unwrap().1;
            self.move_clock_to(self.calendar.next_end(self.now(), |period| period == longest));
            self.tend();
        }
        // Snapshots expire one at a time, and each is cleared away before the next is chosen.
        for _ in 0..self.listed.len() {
            idle(&self.world, &self.pool);
        }
        assert_eq!(fs.write(log, 0, &record, true), Ok(()), "the full pool did not free itself");
        self.read_live_state();
        self.check();
    }
}

#[test]
fn the_state_at_the_end_of_each_kept_period_stays_in_a_snapshot() {
    let wanted = ["a snapshot from before a restore expired", "a lower count expired what it had named"];
    check_seeds("PLYFS_RETENTION", 20, &wanted, |seed| {
        let mut history = History::new(seed);
        (0..200).for_each(|_| history.step());
        history.reached
    });
}

#[test]
fn turning_the_schedule_on_in_the_second_of_a_boundary_keeps_the_state_at_that_boundary() {
    let mut history = History::new(0);
    let schedule = Schedule { daily: 2, ..Schedule::default() };
    history.set_schedule(schedule);
    history.change_files();
    history.move_clock_to(history.next_boundary());
    let at_midnight = history.live;
    history.change_files();
    history.turn_off();
    history.set_schedule(schedule);
    history.change_files();
    history.tend();
    assert!(history.listed.values().any(|listed| listed.state == at_midnight));
}

#[test]
fn a_full_pool_keeps_its_periods_and_frees_itself_once_they_are_over() {
    check_seeds("PLYFS_RETENTION", 8, &[], |seed| {
        let mut history = History::new(seed);
        (0..40).for_each(|_| history.step());
        history.outlast_a_full_pool();
        history.reached
    });
}
