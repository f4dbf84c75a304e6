//! One simulated life of a pool, and the promises checked along it.
//!
//! A disk that has misbehaved is *tainted*, and counts against the parity until the pool has been
//! healed and scrubbed. While at most P are, no call may fail and no recovery may be refused.
//! What happens beyond that happens to a copy of the pool: see [`super::hardship`].

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::afflict::Secret;
use super::blanks::SLOW_FOLDER_FLUSH;
use super::calls::{make_call, mixed_bytes};
use super::image::Image;
use super::model::Model;
use super::snapshots::is_half_restored;
use super::world::{Ailment, Bay, World};
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::{self, FsError, Ino};
use crate::pool::{Options, Pool, PoolError};
use crate::stripe::Level;

const CRASHES_IN_LIFE: u64 = 12;

/// What some seeds have come to do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub power_cuts: u64,
    pub kills: u64,
    pub calls: u64,
    pub io: u64,
    pub cuts_during: BTreeMap<&'static str, u64>,
    pub events: BTreeMap<&'static str, u64>,
}

impl Counts {
    pub fn add(&mut self, other: &Counts) {
        self.power_cuts += other.power_cuts;
        self.kills += other.kills;
        self.calls += other.calls;
        self.io += other.io;
        for (sums, more) in [(&mut self.cuts_during, &other.cuts_during), (&mut self.events, &other.events)] {
            more.iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        }
    }
}

/// One seed's pool, from its creation through all its mounts.
#[derive(Clone)]
pub struct Life {
    pub seed: u64,
    pub rng: Rng,
    pub world: World,
    pub options: Options,
    /// The least parity that any data may have.
    pub parity: usize,
    pub tainted: BTreeSet<usize>,
    /// What it would take for the pool to know of each one's faults.
    pub secrets: BTreeMap<usize, Secret>,
    /// More than P disks may be away, or the process short of descriptors, so calls may fail.
    pub outage: bool,
    /// Every state since the last that was acknowledged as durable. The last is the current one.
    pub states: Vec<Model>,
    /// Each disk as it was when the pool was last not running.
    pub earlier: Vec<Image>,
    /// The bays of the pool's disks after the last step.
    pub entries: Vec<usize>,
    pub counts: Counts,
    pub verbose: bool,
}

pub fn options() -> Options {
    Options { memory_bytes: 2 << 20, spare_delay: Duration::from_secs(60), scrub_interval: None, ..Options::default() }
}

pub fn open(world: &World, options: &Options) -> Result<Pool, PoolError> {
    Pool::open_on(world.host(), &world.paths(), options, Arc::new(drop))
}

pub fn create_and_open(world: &World, request: &CodeRequest, options: &Options) -> Pool {
    Pool::create_on(world.host(), &world.paths(), request).expect("create");
    open(world, options).expect("open")
}

/// One step each of the chores, the snapshots and the long work. Says whether any has more to do.
pub fn step_upkeep(pool: &Pool) -> bool {
    let upkeep = &pool.parts().upkeep;
    upkeep.chores.step() | upkeep.snapshots.step() | upkeep.scheduler.step()
}

fn choose_pool(rng: &mut Rng) -> (usize, CodeRequest) {
    let plain = CodeRequest::default();
    match rng.u8(..8) {
        0 => (3, plain),
        1 => (4, plain),
        2 => (5, plain),
        3 => (7, CodeRequest { spare: Some(2), ..plain }),
        4 => (7, CodeRequest { parity: Some(3), ..plain }),
        5 => (8, CodeRequest { groups: Some(2), ..plain }),
        6 if rng.bool() => (6, CodeRequest { spare: Some(1), ..plain }),
        6 => (7, CodeRequest { d: Some(6), ..plain }),
        _ => (8, plain),
    }
}

pub fn run(seed: u64, verbose: bool) -> Counts {
    let mut rng = Rng::with_seed(seed);
    let (disks, request) = choose_pool(&mut rng);
    // One, or as many as relieve the other disks of the metadata.
    let for_metadata = [0, 0, 0, 0, 1, if disks <= 4 { 3 } else { 1 }, if disks == 5 { 4 } else { 0 }][rng.usize(..7)];
    let sizes: Vec<u64> = (0..disks + for_metadata).map(|_| rng.u64(5..20) << 20).collect();
    let world = World::new(rng.u64(..), &sizes);
    if rng.u8(..3) == 0 {
        world.state().bays.iter_mut().for_each(|bay| bay.inodes = Some(rng.u64(70..200)));
    }
    if seed.is_multiple_of(3) {
        world.state().folder_flush = SLOW_FOLDER_FLUSH;
    }
    let paths = world.paths();
    let created = Pool::create_with(world.host(), &paths[..disks], &paths[disks..], &request);
    let parity = created.expect("create").code.parity();
    let mut life = Life {
        seed,
        rng,
        world,
        options: options(),
        parity,
        tainted: BTreeSet::new(),
        secrets: BTreeMap::new(),
        outage: false,
        states: vec![Model::default()],
        earlier: Vec::new(),
        entries: Vec::new(),
        counts: Counts::default(),
        verbose,
    };
    life.tell(format_args!("{disks} disks, {for_metadata} for metadata, {request:?}"));
    while life.counts.power_cuts < CRASHES_IN_LIFE {
        life.boot();
    }
    life.go_through_hardship();
    life.finish();
    let tries = life.world.state().most_tries;
    assert!(tries <= 2, "seed {seed}: one bad sector was tried {tries} times");
    life.counts.io = life.world.state().io_count;
    life.counts
}

impl Life {
    pub fn tell(&self, story: impl std::fmt::Display) {
        if self.verbose {
            println!("[{}] {story}", self.world.state().io_count);
        }
    }

    pub fn count(&mut self, event: &'static str) {
        *self.counts.events.entry(event).or_default() += 1;
    }

    pub fn has_stopped(&self) -> bool {
        self.world.state().has_stopped()
    }

    /// After up to ten, a hundred or a thousand I/Os.
    pub fn stop_soon(&mut self) {
        let most = [10, 100, 1000][self.rng.usize(..3)];
        self.world.stop_after(self.rng.u64(1..=most));
    }

    pub fn current_state(&self) -> Model {
        self.states.last().expect("there is a current state").clone()
    }

    pub fn open_read_only(&self, world: &World) -> Result<Pool, PoolError> {
        open(world, &Options { read_only: true, ..self.options.clone() })
    }

    /// From a start of the process to its end.
    fn boot(&mut self) {
        self.earlier = self.world.state().bays.iter().map(|bay| bay.image.clone()).collect();
        self.options.compress = Level::new(1).filter(|_| self.seed % 2 == 1 && self.rng.u8(..4) > 0);
        if self.rng.u8(..4) == 0 {
            self.world.stop_after(self.rng.u64(1..=250));
        }
        let mut phase = "recovery";
        if let Some(pool) = self.recover() {
            self.world.state().stop_at = None;
            for _ in 0..self.rng.u32(..40) {
                if !self.has_stopped() {
                    self.step(&pool);
                }
            }
            if !self.has_stopped() {
                self.stop_soon();
            }
            while !self.has_stopped() {
                phase = self.step(&pool);
                if self.rng.u8(..100) == 0 {
                    phase = "checkpoint";
                    self.tell("close");
                    self.made_durable(pool.close());
                    break;
                }
            }
        }
        let (stopped, power_cut) = (self.has_stopped(), self.rng.u8(..5) > 0);
        self.tell(format_args!("{} during {phase}", if power_cut { "power cut" } else { "killed" }));
        if stopped && power_cut {
            self.counts.power_cuts += 1;
            *self.counts.cuts_during.entry(phase).or_default() += 1;
        }
        self.counts.kills += u64::from(stopped && !power_cut);
        self.world.state().restart(power_cut);
        if self.rng.u8(..3) == 0 {
            self.look_through_wreckage();
        }
        self.end_outage();
        // The promise covers a power cut and the loss of P disks at once.
        while self.tainted.len() < self.parity && self.rng.u8(..3) == 0 {
            self.afflict();
        }
    }

    pub fn recover(&mut self) -> Option<Pool> {
        self.tell("open");
        let found = open(&self.world, &self.options).map_err(|error| error.to_string());
        let found = found.and_then(|pool| Ok((Model::read_all(&pool.fs()).map_err(|error| error.to_string())?, pool)));
        if self.has_stopped() {
            return None;
        }
        let (state, pool) = found.unwrap_or_else(|error| panic!("seed {}: recovery failed: {error}", self.seed));
        // A full disk leaves a restore no room. The mount must say so, and the next one with room must finish it.
        if is_half_restored(&pool)
            && pool.warnings().iter().any(|warning| warning.contains("is unfinished"))
            && self.make_room()
        {
            drop(pool);
            self.world.state().restart(false);
            return self.recover();
        }
        assert!(
            self.states.contains(&state),
            "seed {}: recovered a state that it never had, or lost an fsync",
            self.seed
        );
        self.states = vec![state];
        self.secrets.retain(|_, secret| *secret > Secret::Mount);
        Some(pool)
    }

    /// Says whether other programs had filled any disk.
    fn make_room(&mut self) -> bool {
        let free = |bay: &mut Bay| {
            bay.ailment.take_if(|(it, _)| *it == Ailment::Full).is_some() | (take(&mut bay.foreign_bytes) > 0)
        };
        self.world.state().bays.iter_mut().map(free).filter(|&was_full| was_full).count() > 0
    }

    /// Does one random thing, and says what kind.
    fn step(&mut self, pool: &Pool) -> &'static str {
        let parts = pool.parts();
        let phase = match self.rng.u8(..117) {
            0..=49 => self.call(pool),
            50..=63 => {
                self.tell("fsync");
                self.made_durable(pool.fs().sync());
                "call"
            }
            64..=67 => {
                self.tell("sync");
                self.made_durable(pool.sync());
                "checkpoint"
            }
            68..=87 => {
                self.upkeep(pool);
                "upkeep"
            }
            88..=91 if !self.outage => {
                self.afflict();
                "call"
            }
            92 if !self.outage => self.begin_outage(),
            93..=95 if !self.outage => self.administer(pool),
            96 | 97 if !self.outage => self.heal(pool),
            100..=103 if !self.outage => self.check_honesty(pool),
            104 if !self.outage => self.kill_a_stripe_as_it_is_sealed(pool),
            105 if !self.outage => self.starve(pool),
            106 | 107 => self.scatter(pool),
            108..=113 if self.seed % 4 >= 2 => self.use_snapshots(pool),
            114..=116 if self.seed.is_multiple_of(3) => self.write_with_fsyncs(pool),
            108..=116 => self.call(pool),
            _ => {
                if self.end_outage() {
                    // They rejoin by themselves, with no step of repair.
                    (0..3).for_each(|_| pool.watch());
                }
                "upkeep"
            }
        };
        let keepers = parts.store.disks.roster(|roster| roster.keepers.clone());
        self.tell(format_args!("  tainted {:?}, keepers {keepers:?}", self.tainted));
        self.entries = parts.store.disks.listed().iter().filter_map(|(entry, _)| World::bay_at(entry.path())).collect();
        phase
    }

    pub fn call(&mut self, pool: &Pool) -> &'static str {
        let mut state = self.current_state();
        self.counts.calls += 1;
        match make_call(&pool.fs(), &mut state, &mut self.rng) {
            Ok(story) => {
                self.tell(story);
                self.states.push(state);
            }
            Err(FsError::Storage(Fault::NoSpace)) if self.may_be_full(pool) => self.count("no space"),
            Err(error) => self.excuse(error),
        }
        "call"
    }

    /// Writes two files by turns, one of them backwards, which sorting and ordering then have to mend.
    fn scatter(&mut self, pool: &Pool) -> &'static str {
        let mut state = self.current_state();
        let files: Vec<_> = state.nodes.iter().filter(|(_, node)| !node.is_directory).map(|(&ino, _)| ino).collect();
        let Some((&forwards, &backwards)) = self.rng.choice(&files).zip(self.rng.choice(&files)) else {
            return "call";
        };
        let (len, pieces) = (self.rng.usize(1..3000), self.rng.usize(8..30));
        self.tell(format_args!("scatter {pieces} pieces of {len} over {forwards:?} and {backwards:?}"));
        for (ino, piece) in (0..pieces).flat_map(|piece| [(forwards, piece), (backwards, pieces - 1 - piece)]) {
            let bytes = mixed_bytes(&mut self.rng, len);
            self.write(pool, &mut state, ino, piece * len, &bytes);
        }
        "call"
    }

    /// Takes the current `state`, and keeps it so.
    pub fn write(&mut self, pool: &Pool, state: &mut Model, ino: Ino, offset: usize, bytes: &[u8]) {
        match pool.fs().write(ino, offset as u64, bytes, true) {
            Ok(()) => {
                state.write(ino, offset, bytes);
                self.states.push(state.clone());
            }
            Err(FsError::Storage(Fault::NoSpace)) if self.may_be_full(pool) => {}
            Err(error) => self.excuse(error),
        }
    }

    pub fn may_be_full(&self, pool: &Pool) -> bool {
        const LARGEST_CALL_BYTES: u64 = 300_000;
        self.has_stopped() || self.outage || pool.parts().store.allocator.space().available <= LARGEST_CALL_BYTES
    }

    pub fn excuse(&mut self, error: impl std::fmt::Display) {
        self.tell(format_args!("failed: {error}"));
        assert!(self.has_stopped() || self.outage, "seed {}: failed within the parity: {error}", self.seed);
    }

    pub fn made_durable(&mut self, result: Result<(), impl std::fmt::Display>) {
        match result {
            // Once the process has stopped, nobody heard the answer.
            Ok(()) if self.has_stopped() => {}
            Ok(()) => drop(self.states.drain(..self.states.len() - 1)),
            Err(error) => self.excuse(error),
        }
    }

    pub fn upkeep(&mut self, pool: &Pool) {
        let parts = pool.parts();
        let choice = self.rng.u8(..8);
        self.tell(format_args!("upkeep {choice}"));
        self.world.pass_time([0, 1, 1, 11, 70][usize::from(choice) % 5]);
        match choice {
            0 | 1 => pool.watch(),
            2 => drop((parts.upkeep.chores.step(), parts.upkeep.snapshots.step())),
            3 => drop((parts.store.sealer.seal_next(), parts.store.prefetcher.fetch_next())),
            _ => drop(parts.upkeep.scheduler.step()),
        }
    }

    /// More than P disks vanish at one I/O, and nothing else is wrong.
    fn begin_outage(&mut self) -> &'static str {
        if self.tainted.is_empty() && self.parity > 0 {
            let mut world = self.world.state();
            let mut bays: Vec<usize> = (0..world.bays.len()).collect();
            self.rng.shuffle(&mut bays);
            bays.truncate(self.rng.usize(self.parity + 1..=bays.len()));
            world.vanish_at = Some((world.io_count + self.rng.u64(..60), bays.iter().copied().collect()));
            drop(world);
            self.outage = true;
            self.tell(format_args!("bays {bays:?} will vanish"));
            self.count("outage");
        }
        "call"
    }

    fn end_outage(&mut self) -> bool {
        if !std::mem::take(&mut self.outage) {
            return false;
        }
        self.tell("the bays return");
        let mut world = self.world.state();
        world.vanish_at = None;
        // A write that was under way may have gone on without some of them, which used up the parity.
        self.tainted = (0..world.bays.len()).filter(|&bay| world.bays[bay].ailment.take().is_some()).collect();
        self.parity = 0;
        true
    }

    /// Past the parity anything may be refused, but nothing may be wrong, or silently old.
    fn look_through_wreckage(&mut self) {
        let wreck = self.world.fork();
        let mut world = wreck.state();
        world.vanish_at = None;
        let Some(witness) =
            self.rng.choice((0..world.bays.len()).filter(|bay| !self.tainted.contains(bay)).collect::<Vec<_>>())
        else {
            return;
        };
        // Disks that all lie alike cannot be caught out, so none here has lost a write.
        self.tainted.iter().for_each(|&bay| world.bays[bay].ailment = Some((Ailment::Gone, 100)));
        let (harm, stale) = (self.rng.u8(2..8), self.rng.bool());
        for bay in (0..world.bays.len()).filter(|&bay| bay != witness && self.rng.u8(..8) < harm) {
            match self.earlier.get(bay).filter(|_| stale) {
                Some(image) => world.swap(bay, image.clone()),
                None => world.bays[bay].ailment = Some((Ailment::Gone, 100)),
            }
        }
        // One disk must be left that knows better. One that has left the pool knows only the past.
        let witness_is_here = world.bays[witness].ailment.is_none() && self.entries.contains(&witness);
        let changes = world.changes;
        drop(world);
        self.tell(format_args!(
            "a wreck with bay {witness} untouched, of members {:?}; others stale: {stale}",
            self.entries
        ));
        let Ok(pool) = self.open_read_only(&wreck) else {
            return self.count("wreck refused");
        };
        let listed = pool.parts().store.disks.listed();
        let is_member = listed.iter().any(|(m, disk)| m.path() == World::path(witness) && disk.is_online());
        if !witness_is_here || !is_member || pool.warnings().iter().any(|warning| warning.contains("stale")) {
            return self.count("wreck flagged");
        }
        let fs = pool.fs();
        let mut contents = BTreeMap::new();
        let outline: fs::Result<Model> = Model::read(&fs, |ino| {
            contents.extend(fs.read(ino, 0, u32::MAX).map(|bytes| (ino, bytes.to_vec())));
            Ok(Vec::new())
        });
        let outline =
            outline.unwrap_or_else(|error| panic!("seed {}: metadata that opened must read: {error}", self.seed));
        let roots = fs.list(Ino::SNAPSHOTS, 0, usize::MAX).expect("they were just read");
        let fits = |state: &Model| {
            let model = |ino: &Ino| match roots.iter().position(|root| root.ino.snapshot() == ino.snapshot()) {
                Some(index) => &state.snapshots[index],
                None => state,
            };
            state.outline() == outline
                && contents.iter().all(|(ino, bytes)| model(ino).nodes[&ino.live()].bytes == *bytes)
        };
        assert!(
            self.states.iter().any(fits),
            "seed {}: past the parity it rolled back silently, or gave wrong bytes",
            self.seed
        );
        while pool.parts().upkeep.scheduler.step() {}
        drop(pool);
        assert_eq!(wreck.state().changes, changes, "seed {}: a read-only pool wrote", self.seed);
        self.count("wreck read");
    }
}
