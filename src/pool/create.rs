//! Making a pool, and vetting the empty directories that become its disks.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::exposure::describe_sharing;
use super::locate::{check_apart, examine_all, lock_all};
use super::status::{Space, Tier};
use super::{Forecast, Options, Pool, PoolError};
use crate::code::{Code, CodeRequest, Figures};
use crate::disk::examine::{Content, Examined};
use crate::disk::label::{Checkpoint, MAX_DISKS, Role, Roster, RosterEntry, Stamp};
use crate::disk::{Access, Authority, DiskFiles, DiskId, DiskSet, Host, Machine, PoolId, Priority, Site};
use crate::fs::{FILES, Fs};
use crate::stripe::{DiskSpace, Limits, Store, Tiers, Widths};
use crate::text::show;
use crate::upkeep::JobRecord;

/// Below this, a disk would be nearly all reserve.
const MIN_FREE_BYTES: u64 = 4 << 20;

/// What `create` has made.
#[derive(Clone, Debug)]
pub struct Created {
    pub pool: String,
    pub code: Figures,
    pub disks: usize,
    pub space: Space,
    pub tiers: Vec<Tier>,
    pub warnings: Vec<String>,
}

/// Locks directories that are empty, and apart from each other and from those in `taken`.
pub(super) fn vet_new_disks(
    host: &Arc<dyn Host>,
    dirs: &[PathBuf],
    taken: &[Site],
) -> Result<Vec<Examined>, PoolError> {
    let all_readable = |results: Vec<std::io::Result<Examined>>| -> Result<Vec<Examined>, PoolError> {
        let named = results.into_iter().zip(dirs);
        named.map(|(result, dir)| result.map_err(|source| PoolError::Unusable { path: dir.clone(), source })).collect()
    };
    let found = all_readable(examine_all(host, 0, dirs))?;
    let new = dirs.iter().map(PathBuf::as_path).zip(found.iter().map(|found| found.dir.site()));
    match check_apart(&taken.iter().map(|site| (site.path.as_path(), site)).chain(new).collect::<Vec<_>>()) {
        Err(PoolError::NamedTwice(_, path)) if !taken.is_empty() => {
            return Err(PoolError::AlreadyMember { path });
        }
        other => other?,
    }
    // Before the lock too, so that a mounted pool's disk is named for what it is.
    found.iter().zip(dirs).try_for_each(|(found, dir)| check_blank(found, dir))?;
    let locked = all_readable(lock_all(host, &found, Access::ReadWrite))?;
    locked.iter().zip(dirs).try_for_each(|(found, dir)| check_blank(found, dir))?;
    Ok(locked)
}

fn check_blank(found: &Examined, dir: &Path) -> Result<(), PoolError> {
    let (path, free_bytes) = (dir.to_path_buf(), found.room.free_bytes);
    match &found.content {
        Content::Blank if free_bytes < MIN_FREE_BYTES => {
            Err(PoolError::TooSmall { path, free_bytes, needed_bytes: MIN_FREE_BYTES })
        }
        Content::Blank => Ok(()),
        Content::Other(name) => Err(PoolError::NotEmpty { path, name: name.clone() }),
        Content::Busy => Err(PoolError::InUse { path }),
        Content::Newer { .. } | Content::Disk(_) => Err(PoolError::HoldsPool { path }),
    }
}

fn sharing_beyond<'a>(sites: impl Iterator<Item = &'a Site>, most: usize) -> Vec<String> {
    let named = |site: &Site| (show(&site.path), site.domains.iter().map(ToString::to_string).collect());
    let sites: Vec<(String, Vec<String>)> = sites.map(named).collect();
    describe_sharing(sites.iter().map(|(path, domains)| (&**path, &**domains)), most)
}

/// One for each drive or server that holds several of the directories.
pub(super) fn shared_device_warnings<'a>(sites: impl Iterator<Item = &'a Site>) -> Vec<String> {
    sharing_beyond(sites, 1)
        .iter()
        .map(|sentence| format!("{sentence}; if it fails, they are all lost together"))
        .collect()
}

/// For the disks that hold shards, if one drive or server has more of them than the parity and the spares make up for.
pub(super) fn overload_warning(sites: &[&Site], most: usize) -> Option<String> {
    let is_trial = sites.iter().all(|site| site.filesystem == sites[0].filesystem);
    (!is_trial && !sharing_beyond(sites.iter().copied(), most).is_empty())
        .then(|| "one drive or server has more disks than may fail, so its failure alone can lose data".into())
}

/// Disks form groups in the order given. Spares are dealt out over the groups.
pub(super) fn group_of(index: usize, disks: usize, groups: usize) -> u8 {
    let size = disks / groups;
    (if index < size * groups { index / size } else { index % groups }) as u8
}

impl Pool {
    /// On an error the directories are left as they were.
    pub fn create(dirs: &[PathBuf], for_metadata: &[PathBuf], request: &CodeRequest) -> Result<Created, PoolError> {
        Pool::create_with(Machine::shared(), dirs, for_metadata, request)
    }

    /// Checks all that [`Pool::create`] would, and writes nothing. The result has no id, and its space is an estimate.
    pub fn rehearse_creation(
        dirs: &[PathBuf],
        for_metadata: &[PathBuf],
        request: &CodeRequest,
    ) -> Result<Created, PoolError> {
        let found = vet_all(&Machine::shared(), &[dirs, for_metadata].concat())?;
        let sizes: Vec<u64> = found[..dirs.len()].iter().map(|found| found.room.free_bytes).collect();
        let Forecast { usable_bytes, unusable_bytes, tiers, .. } = Forecast::of(request, &sizes)?;
        let space = Space { available_bytes: usable_bytes, unusable_bytes, ..Space::default() };
        let code = tiers[0].code.clone();
        let warnings = warnings(&found, dirs.len(), request, &code);
        Ok(Created { pool: String::new(), code, disks: dirs.len(), space, tiers, warnings })
    }

    #[cfg(test)]
    pub fn create_on(host: Arc<dyn Host>, dirs: &[PathBuf], request: &CodeRequest) -> Result<Created, PoolError> {
        Pool::create_with(host, dirs, &[], request)
    }

    pub fn create_with(
        host: Arc<dyn Host>,
        dirs: &[PathBuf],
        for_metadata: &[PathBuf],
        request: &CodeRequest,
    ) -> Result<Created, PoolError> {
        let all = [dirs, for_metadata].concat();
        let found = vet_all(&host, &all)?;
        let (code, spare) = (Arc::new(Code::choose(request, dirs.len())?), request.spare.unwrap_or(0));
        let entry = |(index, found): (usize, &Examined)| {
            let group = group_of(index, dirs.len() - spare, code.groups());
            let mut entry = RosterEntry::new(DiskId(index as u16), found.dir.site(), group);
            entry.role = if index < dirs.len() { Role::Active } else { Role::Metadata };
            entry
        };
        // A checkpoint copies the metadata from this disk to as many as are wanted.
        let largest = (0..dirs.len()).rev().max_by_key(|&index| found[index].room.size_bytes).unwrap_or(0);
        let roster = Roster {
            stamp: Stamp::default(),
            settled: Stamp::default(),
            ancestors: Vec::new(),
            parity: code.parity() as u8,
            next_disk: all.len() as u16,
            entries: found.iter().enumerate().map(entry).collect(),
            keepers: [DiskId(largest as u16)].into(),
            checkpoint: Checkpoint { sequence: host.random() >> 4, ..Checkpoint::default() },
            voters: (0..dirs.len() as u16).map(DiskId).collect(),
        };
        let disks = Arc::new(DiskSet::new(&host, PoolId(host.random()), roster, Access::ReadWrite, Authority::Votes));
        for (disk, found) in disks.all().iter().zip(&found) {
            disk.attach(disks.pool, found);
        }
        let figures = code.figures();
        let formatted = format(&host, &disks, Tiers { codes: vec![code], widths: Widths::of(request), spare })
            .inspect_err(|_| drop(disks.each(&disks.all(), Priority::Application, DiskFiles::erase)));
        disks.release();
        let (space, tiers) = formatted?;
        let warnings = warnings(&found, dirs.len(), request, &figures);
        Ok(Created { pool: disks.pool.to_string(), code: figures, disks: dirs.len(), space, tiers, warnings })
    }
}

fn vet_all(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<Vec<Examined>, PoolError> {
    if dirs.len() > MAX_DISKS { Err(PoolError::TooManyDisks) } else { vet_new_disks(host, dirs, &[]) }
}

fn warnings(found: &[Examined], disks: usize, request: &CodeRequest, code: &Figures) -> Vec<String> {
    let mut warnings = shared_device_warnings(found.iter().map(|found| found.dir.site()));
    let holders: Vec<_> = found[..disks].iter().map(|found| found.dir.site()).collect();
    warnings.extend(overload_warning(&holders, code.parity() + disks.saturating_sub(code.n)));
    if request.parity.or(request.k).is_none() && disks > 4 && code.parity() == 1 {
        let (spare, w) = (request.spare.unwrap_or(0), code.w);
        warnings.push(format!("only 1 disk may fail, since `--spare {spare}` leaves too few for 2 at `-w {w}`"));
    }
    warnings
}

fn format(host: &Arc<dyn Host>, disks: &Arc<DiskSet>, tiers: Tiers) -> Result<(Space, Vec<Tier>), PoolError> {
    let unusable = |id, source| PoolError::Unusable {
        path: disks.roster(|r| r.entry(id).map(|m| m.path().into())).unwrap_or_default(),
        source,
    };
    let claimed = disks.each(&disks.all(), Priority::Application, DiskFiles::claim);
    let started = disks.each(&disks.keepers(), Priority::Application, |files| files.prepare_metadata().map(drop));
    for (disk, result) in claimed.into_iter().chain(started) {
        result.map_err(|source| unusable(disk.id, source))?;
    }

    let store = Store::open(host.clone(), disks.clone(), Limits::new(Options::default().memory_bytes), FILES)?;
    let (Store { writer, checkpointer, keepers, allocator, .. }, (fs, ..)) = (&store, Fs::on(&store));
    // The disks' room is known only once there is a code.
    writer.set_tiers(&tiers, |_| false)?;
    let tiers = tiers.fitted(&allocator.map().steady_rooms());
    writer.set_tiers(&tiers, |_| false)?;
    writer.change(|txn| JobRecord::new(&**host).save(txn.table))?;
    fs.make_root(rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())?;
    checkpointer.checkpoint()?;
    keepers.replicate(&|| false)?;
    keepers.delete_surplus_copies()?;
    for disk in disks.all() {
        disk.reason().map_or(Ok(()), |reason| Err(unusable(disk.id, std::io::Error::other(reason))))?;
    }
    let map = allocator.map();
    Ok((Space::new(allocator.space(), &map, &tiers), Tier::list(&tiers, &map.fill(&tiers, DiskSpace::usable_bytes))))
}
