//! What a pool does by itself: watching disks, rebuilding, scrubbing, moving and cleaning.
//!
//! All of it comes as steps that return soon: those of the [`Monitor`], the [`Chores`], the
//! [`SnapshotKeeper`] and the [`Scheduler`]. Threads repeat them in a mounted pool; the simulator calls them in any order.
//! What is left to do follows from the pool's state, so a crash interrupts nothing for good.

#![expect(clippy::too_many_arguments, reason = "a part's derived `new` takes each part that it may call")]

mod absences;
mod backoff;
mod chores;
mod clean;
mod compare;
mod control;
mod folders;
mod hours;
mod inventory;
mod jobs;
mod log;
mod mend;
mod merge;
mod monitor;
mod mover;
mod plan;
mod rebuild;
mod recode;
mod refit;
mod rejoin;
mod retire;
mod scheduler;
mod scrub;
mod shares;
mod snapshots;
mod spare;
mod survey;
mod throttle;
mod upgrade;
mod widen;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use absences::Absences;
pub use backoff::Backoff;
pub use clean::Cleaner;
pub use compare::Findings;
pub use control::Control;
pub use hours::Hours;
pub use jobs::{JobRecord, Jobs, seconds_since_1970};
pub use log::{Line, Work, WorkLog};
pub use mend::Mender;
pub use monitor::Monitor;
pub use mover::Mover;
pub use rebuild::Rebuilder;
pub use recode::{Obstacle, Recoder};
pub use refit::Refitter;
pub use rejoin::TAKEN_OVER;
pub use retire::Retirer;
pub use scrub::Scrubber;
pub use spare::SpareKeeper;
pub use survey::Surveyor;
pub use throttle::{Batching, Pass, Throttle};
pub use upgrade::Upgrader;
pub use widen::Widener;

use crate::fs::{Fs, Orderer, Snapshots};
use crate::stripe::{Store, part};
use chores::Chores;
use compare::Comparer;
use rejoin::Finder;
use scheduler::Scheduler;
use snapshots::SnapshotKeeper;
use upgrade::Goal;

/// What the user may choose about upkeep at a mount.
pub struct Settings {
    /// Directories that the user named, where a missing disk may yet appear.
    pub named: Vec<PathBuf>,
    pub spare_delay: Duration,
    pub scrub_interval: Option<Duration>,
    pub scrub_hours: Option<Hours>,
}

/// This layer's parts, for the pool to pick from. It does nothing itself.
pub struct Upkeep {
    pub control: Arc<Control>,
    pub log: Arc<WorkLog>,
    pub jobs: Arc<Jobs>,
    pub backoff: Arc<Backoff>,
    pub throttle: Arc<Throttle>,
    pub surveyor: Arc<Surveyor>,
    pub mender: Arc<Mender>,
    pub rebuilder: Arc<Rebuilder>,
    pub retirer: Arc<Retirer>,
    pub recoder: Arc<Recoder>,
    pub upgrader: Arc<Upgrader>,
    pub compressing: Arc<Upgrader>,
    pub mover: Arc<Mover>,
    pub refitter: Arc<Refitter>,
    pub widener: Arc<Widener>,
    pub spares: Arc<SpareKeeper>,
    pub scrubber: Arc<Scrubber>,
    pub monitor: Arc<Monitor>,
    pub chores: Arc<Chores>,
    pub snapshots: Arc<SnapshotKeeper>,
    pub scheduler: Arc<Scheduler>,
}

impl Upkeep {
    pub fn new(
        store: &Store,
        fs: &Arc<Fs>,
        snapshots: &Arc<Snapshots>,
        orderer: &Arc<Orderer>,
        settings: Settings,
        log: Arc<WorkLog>,
    ) -> Upkeep {
        let Store { host, disks, meta, state, suspects, allocator, sealer, committer, deleter, compressor, .. } = store;
        let Store { checkpointer, writer, keepers, relocator, damage, repairer, verifier, blanks, chores, .. } = store;
        let census = &store.census;
        let Settings { named, spare_delay, scrub_interval, scrub_hours } = settings;
        let record = JobRecord::load(&state.read().table).unwrap_or_else(|fault| {
            // That must not keep anyone from their files.
            log.failure(format!("the scrub's progress, `pause` and `limit` are forgotten: {fault}"));
            JobRecord::default()
        });
        let control = part!(Control(chores));
        let jobs = part!(Jobs(disks, writer, control, record));
        let absences = part!(Absences(disks, host, allocator, spare_delay));
        let backoff = part!(Backoff(host, log));
        let throttle = part!(Throttle(host, fs, control, jobs, absences));
        let comparer =
            part!(Comparer(disks, host, state, committer, repairer, suspects, census, absences, backoff, log));
        let surveyor = part!(Surveyor(
            disks, host, state, allocator, committer, suspects, control, absences, backoff, comparer, log
        ));
        let mender =
            part!(Mender(disks, host, meta, state, keepers, verifier, damage, suspects, control, backoff, log));
        let rebuilder = part!(Rebuilder(
            disks, host, state, allocator, committer, repairer, keepers, control, absences, surveyor, throttle, backoff
        ));
        let retirer =
            part!(Retirer(disks, meta, state, allocator, committer, keepers, control, absences, surveyor, log));
        let cleaner = part!(Cleaner(
            state, fs, orderer, allocator, relocator, deleter, damage, absences, surveyor, throttle, backoff
        ));
        let widener = part!(Widener(state, allocator, cleaner));
        let recoder = part!(Recoder(
            host, meta, state, allocator, sealer, committer, deleter, keepers, control, surveyor, cleaner, widener,
            throttle, backoff
        ));
        let [upgrader, compressing] = [Goal::Enlarge, Goal::Compress]
            .map(|goal| part!(Upgrader(goal, compressor, host, state, allocator, committer, jobs, cleaner, throttle)));
        compressing.tell_compressor();
        let mover =
            part!(Mover(state, allocator, committer, repairer, census, control, jobs, surveyor, throttle, widener));
        let refitter = part!(Refitter(state, allocator, writer, control, jobs, mover, widener));
        let spares = part!(SpareKeeper(state, allocator, writer, jobs, absences));
        let scrubber = part!(Scrubber(
            disks,
            host,
            meta,
            state,
            committer,
            checkpointer,
            keepers,
            suspects,
            jobs,
            surveyor,
            mender,
            throttle,
            log,
            scrub_interval,
            scrub_hours
        ));
        let finder = part!(Finder(disks, host, absences, mover, named));
        Upkeep {
            monitor: part!(Monitor(disks, host, meta, allocator, suspects, control, absences, finder, log)),
            chores: part!(Chores(
                disks,
                meta,
                host,
                fs,
                allocator,
                checkpointer,
                deleter,
                blanks,
                keepers,
                control,
                log
            )),
            snapshots: part!(SnapshotKeeper(snapshots, log)),
            scheduler: part!(Scheduler(
                disks,
                suspects,
                surveyor,
                mender,
                rebuilder,
                retirer,
                cleaner,
                recoder,
                upgrader,
                compressing,
                mover,
                refitter,
                spares,
                scrubber,
                throttle,
                backoff,
                log
            )),
            throttle,
            control,
            log,
            jobs,
            backoff,
            surveyor,
            mender,
            rebuilder,
            retirer,
            recoder,
            upgrader,
            compressing,
            mover,
            refitter,
            widener,
            spares,
            scrubber,
        }
    }
}
