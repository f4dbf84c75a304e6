//! Opening a pool: from located disks to a filesystem that is ready to serve.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cancel::Canceller;
use super::care::DiskCare;
use super::events::{Announcer, about_scrub};
use super::exposure::Exposure;
use super::history::History;
use super::lifecycle::{Lifecycle, Opening, recover};
use super::locate::{Located, locate};
use super::problems::Problems;
use super::progress::JobTracker;
use super::report::Reporter;
use super::reshape::Reshaper;
use super::status::{Change, Event};
use super::threads::Threads;
use super::{Listener, Options, Parts, Pool, PoolError, SURVEY_PATIENCE};
use crate::disk::choose::Refusal;
use crate::disk::label::{FORMAT_VERSION, Roster};
use crate::disk::{Access, Authority, DiskSet, Host, Machine, buffer};
use crate::fs::{FILES, Fs, Snapshots};
use crate::stripe::{Limits, Store, part};
use crate::text::show;
use crate::upkeep::{Line, Settings, Upkeep, WorkLog};

impl Pool {
    /// Fails at once with [`PoolError::InUse`] while another process has the disks.
    pub fn open(dirs: &[PathBuf], options: &Options, listener: Listener) -> Result<Pool, PoolError> {
        buffer::set_limit(Limits::new(options.memory_bytes).buffer_bytes());
        let pool = Pool::open_on(Machine::shared(), dirs, options, listener)?;
        pool.parts.threads.start()?;
        pool.surveyor.await_survey(SURVEY_PATIENCE);
        Ok(pool)
    }

    /// No background work runs until someone starts it.
    pub fn open_on(
        host: Arc<dyn Host>,
        dirs: &[PathBuf],
        options: &Options,
        listener: Listener,
    ) -> Result<Pool, PoolError> {
        if options.accept_stale && !options.read_only {
            return Err(PoolError::StaleNeedsReadOnly);
        }
        let mut located = locate(&host, dirs)?;
        located.lock(&host, options.access())?;
        let store = open_store(host, &mut located, options).map_err(|error| match (error, located.denied.take()) {
            // Disks that are only out of this user's reach must not be given up.
            (PoolError::Refused(_), Some(denial)) => denial,
            (error, _) => error,
        })?;
        let mut labels = located.disks.iter().filter_map(|found| found.pool_disk()?.label.as_ref());
        if !options.read_only && labels.all(|label| label.version < FORMAT_VERSION) {
            let message = format!("the pool now has format {FORMAT_VERSION}; older versions of plyfs will refuse it");
            listener(Event { change: Change::Notice, message });
        }

        let (Located { named, mut warnings, choice, .. }, Store { meta, .. }) = (located, &store);
        if meta.is_cut_short {
            warnings.push("this is a stale state of the pool: the journal's later records cannot be read".to_owned());
        }
        let opening = match options.access() {
            _ if meta.is_cut_short => Opening::InDoubt,
            Access::ReadWrite => Opening::Written,
            Access::ReadOnly if choice.keepers().is_ok() && (options.force || choice.majority().is_ok()) => {
                Opening::Unwritten
            }
            Access::ReadOnly => Opening::InDoubt,
        };
        let is_stale = meta.is_cut_short || choice.keepers().is_err();
        let &Options { spare_delay, scrub_interval, scrub_hours, .. } = options;
        let settings = Settings { named, spare_delay, scrub_interval, scrub_hours };
        let mut pool = Pool::assemble(store, settings, listener, opening, is_stale, warnings);
        pool.set_compression(options.compress);
        pool.snapshots.recall_clock();
        pool.warnings.extend(pool.finish_restore(options.access()));
        Ok(pool)
    }

    fn assemble(
        store: Store,
        settings: Settings,
        listener: Listener,
        opening: Opening,
        is_stale: bool,
        mut warnings: Vec<String>,
    ) -> Pool {
        let Store { host, disks, meta, state, suspects, allocator, committer, deleter, checkpointer, .. } = &store;
        let Store { writer, keepers, blanks, census, .. } = &store;
        let (fs, ahead, orderer) = Fs::on(&store);
        let snapshots = part!(Snapshots(state, writer, fs));
        let history = part!(History(disks, host, state, allocator, committer, writer));
        let noted = history.clone();
        let listener: Listener = Arc::new(move |event| {
            noted.note_event(&event);
            listener(event);
        });
        let tell = listener.clone();
        let write = move |line| match line {
            Line::Notice(message) => tell(Event { change: Change::Notice, message }),
            Line::Scrubbed(sum) => tell(about_scrub(sum)),
            Line::Failure(message) => tell(Event { change: Change::Failure, message }),
        };
        let log = Arc::new(WorkLog::new(host.clone(), Arc::new(write)));
        let upkeep = Upkeep::new(&store, &fs, &snapshots, &orderer, settings, log);
        let Upkeep { control, log, jobs, backoff, surveyor, rebuilder, retirer, recoder, mover, .. } = &upkeep;
        let Upkeep { upgrader, compressing, scrubber, monitor, throttle, .. } = &upkeep;
        let problems = part!(Problems(disks, meta, allocator, committer, keepers, suspects, surveyor, is_stale));
        let tracker = part!(JobTracker(
            disks,
            host,
            meta,
            allocator,
            keepers,
            throttle,
            surveyor,
            rebuilder,
            retirer,
            recoder,
            upgrader,
            compressing,
            mover,
            scrubber
        ));
        let Upkeep { refitter, widener, spares, .. } = &upkeep;
        let exposure = part!(Exposure(disks, census, surveyor));
        let reporter = part!(Reporter(
            disks, meta, state, fs, allocator, keepers, suspects, jobs, surveyor, spares, backoff, log, tracker,
            problems, snapshots, exposure
        ));
        let care = part!(DiskCare(disks, state, allocator, committer, keepers, control, monitor, surveyor, reporter));
        let announcer = part!(Announcer(host, control, monitor, reporter, listener));
        let threads = Arc::new(Threads::new(&store, &ahead, &upkeep, &announcer, &history));
        let reshaper = part!(Reshaper(
            disks, host, state, allocator, committer, writer, keepers, control, jobs, recoder, refitter, widener
        ));
        let canceller = part!(Canceller(disks, state, allocator, committer, writer, control, jobs, recoder, reshaper));
        let lifecycle = part!(Lifecycle(
            disks,
            host,
            state,
            fs,
            allocator,
            committer,
            checkpointer,
            deleter,
            blanks,
            keepers,
            control,
            surveyor,
            log,
            threads,
            opening
        ));

        // Twice, which is what it takes to be sure of an emptied directory.
        monitor.watch();
        monitor.watch();
        for (entry, disk) in disks.listed() {
            warnings.extend(disk.reason().map(|reason| format!("disk {} is missing: {reason}", show(entry.path()))));
        }
        announcer.announce_changes();
        Pool {
            fs,
            snapshots,
            compressing: compressing.clone(),
            compressor: store.compressor.clone(),
            committer: committer.clone(),
            jobs: jobs.clone(),
            surveyor: surveyor.clone(),
            scrubber: scrubber.clone(),
            upgrader: upgrader.clone(),
            reporter,
            tracker,
            announcer,
            reshaper,
            canceller,
            care,
            history,
            log: log.clone(),
            lifecycle,
            warnings,
            parts: Parts {
                store,
                upkeep,
                #[cfg(test)]
                ahead,
                problems,
                threads,
            },
        }
    }
}

fn open_store(host: Arc<dyn Host>, located: &mut Located, options: &Options) -> Result<Store, PoolError> {
    let roster = usable_roster(located, options)?;
    let authority = if options.force { Authority::Forced } else { Authority::Votes };
    let disks = Arc::new(DiskSet::new(&host, located.choice.pool, roster, options.access(), authority));
    located.attach(&disks);
    let open = || {
        let open = if options.accept_stale { Store::open_what_reads } else { Store::open };
        let store = open(host, disks.clone(), Limits::new(options.memory_bytes), FILES)?;
        let Store { meta, state, committer, allocator, .. } = &store;
        if state.read().code().is_err() {
            return Err(PoolError::Unfinished);
        }
        if located.choice.lacks_keepers_labels() {
            disks.keepers().iter().for_each(|keeper| meta.suspect(keeper.id));
        }
        if disks.access() == Access::ReadWrite {
            recover(&disks, committer, allocator)?;
        }
        Ok(store)
    };
    open().inspect_err(|_| disks.release())
}

impl Located {
    pub(super) fn attach(&self, disks: &DiskSet) {
        for found in &self.disks {
            let Some((seen, disk)) = found.pool_disk().and_then(|seen| Some((seen, disks.get(seen.id)?))) else {
                continue;
            };
            if !seen.label.as_ref().is_some_and(|label| self.choice.roster.is_current(label)) {
                disk.behind.store(true, Relaxed);
            }
            disk.attach(disks.pool, found);
        }
    }
}

/// The chosen roster, brought up to date with what was found, if the pool may be opened with that.
pub(super) fn usable_roster(located: &mut Located, options: &Options) -> Result<Roster, PoolError> {
    let Located { choice, disks, moved, warnings, .. } = located;
    let present = || disks.iter().filter_map(|found| found.pool_disk());
    let mut roster = choice.roster.clone();
    match choice.keepers() {
        Ok(current) => roster.keepers.retain(|id| current.contains(id) || present().all(|disk| disk.id != *id)),
        Err(stale) if options.accept_stale => {
            // A disk that was away has a label as old as its copy, so the two still fit.
            let copies = present().filter(|disk| disk.has_metadata).filter_map(|disk| disk.label.as_ref());
            let copies: Vec<_> = copies.filter(|label| label.roster.keepers.contains(&label.disk)).collect();
            roster.checkpoint = copies.iter().max_by_key(|label| label.roster.rank()).ok_or(stale)?.roster.checkpoint;
            let alike = copies.iter().filter(|label| label.roster.checkpoint == roster.checkpoint);
            roster.keepers = alike.map(|label| label.disk).collect();
            warnings.push("this is a stale state of the pool: newer changes are on disks that are absent".to_owned());
        }
        Err(stale) if present().any(|disk| disk.has_metadata) => return Err(stale.into()),
        Err(stale) => return Err(choice.enough_disks(None).err().unwrap_or(stale).into()),
    }
    if choice.lacks_keepers_labels() {
        warnings.push(
            "the disks that keep the metadata have lost their labels; if they are also old copies, this state is stale"
                .into(),
        );
    }
    // Whether there are enough to write is known only with the code, once the metadata is open.
    match (choice.majority(), choice.enough_disks(None)) {
        (Err(minority), enough) if !options.read_only && !options.force => {
            return Err(enough.err().unwrap_or(minority).into());
        }
        (_, Err(Refusal::TooFew { present, total, .. })) | (Err(Refusal::NoMajority { present, total, .. }), _)
            if options.read_only =>
        {
            let doubt = "some files may not decode, and this state may be stale";
            warnings.push(format!("only {present} of {total} disks are here with their labels: {doubt}"))
        }
        _ => {}
    }
    for entry in &mut roster.entries {
        match disks.iter().find(|found| found.pool_disk().is_some_and(|disk| disk.id == entry.id)) {
            Some(found) => entry.seen_at(found.dir.site()),
            None => entry.path_trusted &= !*moved,
        }
    }
    Ok(roster)
}
