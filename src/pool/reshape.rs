//! Adding, replacing and removing disks, and changing the code.
//!
//! Each command checks, records the new shape durably, and returns. Upkeep then moves the data.

use std::path::Path;
use std::sync::Arc;

use derive_new::new;

use super::PoolError;
use super::create::{group_of, overload_warning, shared_device_warnings, vet_new_disks};
use super::exposure::drives_at_best;
use super::locate::each_with_patience;
use super::undo::{self, Cause};
use crate::code::{Code, CodeError, CodeRequest, Figures};
use crate::disk::examine::Examined;
use crate::disk::label::{MAX_DISKS, Role, Roster, RosterEntry};
use crate::disk::{Disk, DiskId, DiskSet, Fault, Host, Site};
use crate::size::format_size;
use crate::stripe::{
    Allocator, Committer, DiskSpace, Keepers, SpaceMap, StateLock, Tiers, Widths, Writer, floor_bytes,
};
use crate::upkeep::{Control, Jobs, Recoder, Refitter, Widener};

/// Whether a command changes the pool, or stops once it has checked all that it can.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Run {
    Real,
    Dry,
}

/// Changes which disks the pool has, and its code.
#[derive(new)]
pub struct Reshaper {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    writer: Arc<Writer>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    jobs: Arc<Jobs>,
    recoder: Arc<Recoder>,
    refitter: Arc<Refitter>,
    widener: Arc<Widener>,
}

impl Reshaper {
    /// Returns warnings, as do the next ones.
    pub fn add(&self, dir: &Path, run: Run) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        let found = self.vet(dir)?;
        let (map, code) = (self.allocator.map(), self.state.read().code()?);
        let capacity = |&group: &usize| map.group(&code, group).map(DiskSpace::capacity_bytes).sum::<u64>();
        let group = (0..code.groups()).min_by_key(capacity).unwrap_or(0);
        let overload = self.overload(&found, None);
        if run == Run::Dry {
            return Ok(self.sharing(&found).into_iter().chain(overload).collect());
        }
        let mut warnings = self.join(dir, &found, group as u8, |_, _| {})?;
        warnings.extend(overload);
        let rewriting =
            |bytes| format!("to free the new room, up to {} is rewritten in wider stripes", format_size(bytes));
        warnings.extend(self.widener.bytes_at_stake().map(rewriting));
        self.jobs.edit(|record| record.rebalancing = true)?;
        self.committer.commit()?;
        Ok(warnings)
    }

    pub fn add_for_metadata(&self, dir: &Path, run: Run) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        self.join_for_metadata(dir, &self.vet(dir)?, None, run)
    }

    fn join_for_metadata(
        &self,
        dir: &Path,
        found: &Examined,
        old: Option<DiskId>,
        run: Run,
    ) -> Result<Vec<String>, PoolError> {
        let (free_bytes, needed_bytes) = (found.room.free_bytes, self.keepers.copy_bytes(found.room.size_bytes));
        if free_bytes < needed_bytes {
            return Err(PoolError::TooSmall { path: dir.into(), free_bytes, needed_bytes });
        } else if run == Run::Dry {
            return Ok(self.sharing(found));
        }
        let warnings = self.join(dir, found, 0, |roster, id| {
            roster.entry_mut(id).into_iter().for_each(|entry| entry.role = Role::Metadata);
            let old = old.and_then(|old| roster.entry_mut(old));
            old.into_iter().for_each(|entry| entry.start_draining(Some(id)));
        })?;
        self.control.wake_chores();
        Ok(warnings)
    }

    pub fn replace(&self, old: &Path, new: &Path, run: Run) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        let old = self.to_replace(self.entry(old)?);
        let found = match self.vet(new) {
            // A new disk mounted where the old one was has been taken in unasked.
            Err(PoolError::AlreadyMember { .. }) if new == old.path() && self.is_behind(old.id) => {
                return Ok(vec!["this disk is being rebuilt already; `plyfs status` shows the progress".to_owned()]);
            }
            other => other?,
        };
        if old.role == Role::Metadata {
            return self.join_for_metadata(new, &found, Some(old.id), run);
        }
        // It inherits what the old one was yet to inherit.
        let passes_on = |id, role| id == old.id || role == Role::Draining { successor: Some(old.id) };
        let SpaceMap(disks) = self.allocator.map();
        let shard_bytes: u64 =
            disks.iter().filter(|disk| passes_on(disk.id(), disk.role)).map(|disk| disk.shard_bytes).sum();
        let (free_bytes, needed_bytes) = (found.room.free_bytes, shard_bytes + floor_bytes(found.room.size_bytes));
        if free_bytes < needed_bytes {
            return Err(PoolError::TooSmall { path: new.into(), free_bytes, needed_bytes });
        }
        let (before, overload) = (self.size_bytes()?, self.overload(&found, Some(old.id)));
        if run == Run::Dry {
            let was_bytes = disks.iter().find(|disk| disk.id() == old.id).map_or(0, |disk| disk.account.size_bytes);
            let is_smaller = found.room.size_bytes < was_bytes - was_bytes / 100;
            let smaller = is_smaller.then(|| "the new disk is smaller, so the pool may shrink".to_owned());
            return Ok(self.sharing(&found).into_iter().chain(overload).chain(smaller).collect());
        }
        let mut warnings = self.join(new, &found, old.group, |roster, successor| {
            // It takes the old one's place in the order too.
            let at = roster.entries.iter().position(|entry| entry.id == old.id).unwrap_or(0);
            let leaving = roster.entries.iter_mut().filter(|entry| passes_on(entry.id, entry.role));
            leaving.for_each(|entry| entry.start_draining(Some(successor)));
            roster.entries[at..].rotate_right(1);
        })?;
        warnings.extend(overload);
        warnings.extend(self.size_bytes().ok().and_then(|after| shrinking(before, after)));
        Ok(warnings)
    }

    /// What the disks that stay would hold.
    fn size_bytes(&self) -> Result<u64, PoolError> {
        let (tiers, map) = self.staying()?;
        Ok(map.size_bytes(&tiers))
    }

    pub fn remove(&self, dir: &Path, run: Run) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        let leaving = self.entry(dir)?;
        self.disks.writable()?;
        let (old, mut rest) = self.staying()?;
        let (before, drives) = (rest.size_bytes(&old), drives_at_best(&self.disks, &rest, &old));
        rest.0.retain(|disk| disk.id() != leaving.id);
        let mut tiers = old.clone();
        if !rest.fits(old.widest()) {
            tiers.codes = vec![Arc::new(narrowed(&old, &rest)?)];
        }
        tiers.spare = old.spare.min(rest.0.len() - tiers.widest().columns());
        let tiers = tiers.fitted(&rest.steady_rooms());
        let mut warnings = Vec::from_iter(shrinking(before, self.check_fit(&tiers, &rest)?));
        warnings.extend(self.fewer_drives(drives, &rest, &tiers));
        if tiers.spare < old.spare {
            let left = tiers.spare;
            warnings.push(format!("that takes a spare, and leaves {left}; `plyfs recode --spare` can make another"));
        }
        if run == Run::Dry {
            if !rest.fits(old.widest()) && self.allocator.space().used > 0 {
                let (width, into) = (old.widest().columns(), tiers.widest().figures().parameters());
                warnings.push(format!("the stripes over {width} disks would be rewritten in the code {into}"));
            }
            return Ok(warnings);
        }
        self.forget_ended_recode()?;
        // Cancelling undoes all removals that are under way, so the code from before the first one counts.
        if self.removed().is_empty() {
            self.writer.change(|txn| undo::save(txn.table, Cause::Remove, &old))?;
        }
        if tiers != old {
            // First, since after a crash a disk that is leaving must have somewhere to go.
            warnings.extend(self.adopt(&tiers, |code| rest.fits(code))?);
        }
        self.edit_roster(|roster| {
            roster.entry_mut(leaving.id).into_iter().for_each(|entry| entry.start_draining(None))
        })?;
        Ok(warnings)
    }

    /// Parity, spares, groups, design and outer code stay unless the request gives others. Returns warnings too.
    pub fn recode(&self, asked: &CodeRequest, run: Run) -> Result<(Figures, Vec<String>), PoolError> {
        let _alone = self.control.reshaping();
        self.disks.writable()?;
        let (current, mut map) = self.staying()?;
        let (old, disks) = (current.widest().figures(), map.0.len());
        let spare = asked.spare.unwrap_or(current.spare.min(disks.saturating_sub(old.n)));
        let request = CodeRequest {
            parity: asked.parity.or(asked.k.is_none().then_some(old.parity())),
            spare: Some(spare),
            groups: asked.groups.or(Some(old.groups)),
            design: asked.design.or(Some(old.design)),
            outer: asked.outer.or(Some(old.outer)),
            ..asked.clone()
        };
        let (before, drives) = (map.size_bytes(&current), drives_at_best(&self.disks, &map, &current));
        let tiers = Tiers::choose(&request, &map.steady_rooms())?;
        let code = tiers.widest();
        let regroup = code.groups() > 1 && (code.groups() != old.groups || !map.fits(code));
        for (index, disk) in map.0.iter_mut().enumerate().filter(|_| regroup) {
            disk.group = group_of(index, disks - spare, code.groups());
        }
        let after = map.size_bytes(&tiers);
        if *asked == CodeRequest::default() && after < before {
            let [before, after] = [before, after].map(format_size);
            let kept = format!("the code stays as it is: the default would shrink the pool from {before} to {after}");
            return Ok((old, vec![kept]));
        }
        self.check_fit(&tiers, &map)?;
        // Regrouping may go by way of a code that spans all the disks.
        let width = if regroup && old.groups > 1 { disks } else { code.columns() };
        self.check_writable(&map, code, width)?;
        let mut warnings = Vec::from_iter(shrinking(before, after));
        warnings.extend(self.fewer_drives(drives, &map, &tiers));
        if run == Run::Dry {
            return Ok((code.figures(), warnings));
        }
        self.forget_ended_recode()?;
        if tiers != current {
            self.writer.change(|txn| {
                // Cancelling undoes all recodes that have not ended, so the code from before the first one counts.
                let earlier = undo::load(txn.table, Cause::Recode);
                undo::forget(txn.table, Cause::Remove)?;
                undo::save(txn.table, Cause::Recode, earlier.as_ref().unwrap_or(&current))
            })?;
        }
        if regroup {
            self.regroup(&current, &map)?;
        }
        warnings.extend(self.adopt(&tiers, |_| false)?);
        Ok((code.figures(), warnings))
    }

    /// Or cancelling the next rewriting would bring back a code from long ago.
    fn forget_ended_recode(&self) -> Result<(), Fault> {
        if self.recoder.outdated_bytes() > 0 {
            return Ok(());
        }
        self.writer.change(|txn| undo::forget(txn.table, Cause::Recode))
    }

    pub(super) fn removed(&self) -> Vec<DiskId> {
        let is_removed = |entry: &&RosterEntry| entry.role == Role::Draining { successor: None };
        self.disks.roster(|roster| roster.entries.iter().filter(is_removed).map(|entry| entry.id).collect())
    }

    pub fn check_takes_writes(&self) -> Result<(), PoolError> {
        Ok(self.disks.writable()?)
    }

    pub(super) fn check_writable(&self, map: &SpaceMap, code: &Code, width: usize) -> Result<(), PoolError> {
        let is_online = |id| self.disks.is_online(id);
        let spare_disks = self.disks.roster(|roster| roster.spare_for_writing(Some(width), &is_online));
        if spare_disks < 0 || !map.can_place(code) { Err(PoolError::TooManyOut) } else { Ok(()) }
    }

    /// The tiers as they should be now, and the disks that are not leaving or healed.
    pub(super) fn staying(&self) -> Result<(Tiers, SpaceMap), PoolError> {
        self.refitter.refit()?;
        let mut map = self.allocator.map();
        map.0.retain(|disk| disk.role == Role::Active);
        Ok((self.allocator.tiers(), map))
    }

    /// Stripes in a code with groups must lie by the groups as they are, so this goes by way of a code without.
    fn regroup(&self, old: &Tiers, map: &SpaceMap) -> Result<(), PoolError> {
        if old.widest().groups() > 1 {
            let request = CodeRequest { parity: Some(old.widest().parity()), ..CodeRequest::default() };
            let codes = vec![Arc::new(Code::choose(&request, map.0.len())?)];
            self.adopt(&Tiers { codes, widths: Widths::Fixed, spare: 0 }, |_| false)?;
        }
        self.edit_roster(|roster| {
            for entry in &mut roster.entries {
                // A disk that is being replaced goes with its successor, whose place `cancel` would give it.
                entry.group = map.get(entry.successor_or_self()).map_or(entry.group, |disk| disk.group);
            }
        })
    }

    /// Has the data in other codes rewritten, except in those that `keeps` picks, and says so.
    pub(super) fn adopt(&self, tiers: &Tiers, keeps: impl Fn(&Code) -> bool) -> Result<Option<String>, PoolError> {
        if !self.state.read().takes(tiers) {
            return Err(PoolError::TooManyCodes);
        }
        self.writer.set_tiers(tiers, keeps)?;
        let (bytes, all_bytes) = (self.recoder.outdated_bytes(), self.state.read().totals().live_bytes);
        self.recoder.begin();
        self.committer.commit()?;
        self.keepers.follow_parity()?;
        let what = if bytes < all_bytes { "some of the data" } else { "all data" };
        let into = tiers.widest().figures().parameters();
        Ok((bytes > 0).then(|| format!("{what}, {}, is being rewritten in the code {into}", format_size(bytes))))
    }

    /// Returns the room that there would be.
    pub(super) fn check_fit(&self, tiers: &Tiers, map: &SpaceMap) -> Result<u64, PoolError> {
        let used_bytes = self.allocator.space().used;
        let room_bytes = map.size_bytes(tiers);
        if used_bytes > room_bytes { Err(PoolError::WouldNotFit { used_bytes, room_bytes }) } else { Ok(room_bytes) }
    }

    fn entry(&self, name: &Path) -> Result<RosterEntry, PoolError> {
        self.disks.roster(|roster| find_entry(roster, name))
    }

    /// The disk whose place a new disk should take, if this one is named: it, or its successor if that has died.
    fn to_replace(&self, named: RosterEntry) -> RosterEntry {
        let disks = &self.disks;
        let Role::Draining { successor: Some(successor) } = named.role else { return named };
        let successor = disks.roster(|roster| roster.entry(successor).cloned());
        successor.filter(|successor| successor.role == Role::Active && !disks.is_online(successor.id)).unwrap_or(named)
    }

    fn is_behind(&self, id: DiskId) -> bool {
        self.disks.get(id).is_some_and(|disk| disk.is_behind())
    }

    fn sites(&self) -> Vec<Site> {
        self.disks.all().iter().filter_map(|disk| Some(disk.files()?.site().clone())).collect()
    }

    fn vet(&self, dir: &Path) -> Result<Examined, PoolError> {
        let disks = &self.disks;
        disks.writable()?;
        if disks.roster(|roster| roster.entries.len() == MAX_DISKS || roster.next_disk == u16::MAX) {
            return Err(PoolError::TooManyDisks);
        }
        Ok(vet_new_disks(&self.host, &[dir.into()], &self.sites())?.remove(0))
    }

    fn sharing(&self, found: &Examined) -> Vec<String> {
        let site = found.dir.site();
        let is_neighbour = |other: &&Site| other.domains.iter().any(|domain| site.domains.contains(domain));
        shared_device_warnings(self.sites().iter().filter(is_neighbour).chain([site]))
    }

    /// For a new disk that holds shards, beside all others but the one that it replaces.
    fn overload(&self, found: &Examined, replaced: Option<DiskId>) -> Option<String> {
        let (SpaceMap(mut disks), code) = (self.allocator.map(), self.allocator.tiers().widest().figures());
        disks.retain(|disk| disk.role == Role::Active);
        let staying = disks.iter().filter(|disk| Some(disk.id()) != replaced);
        let files: Vec<_> = staying.filter_map(|disk| disk.disk.files()).collect();
        let sites: Vec<_> = files.iter().map(|files| files.site()).chain([found.dir.site()]).collect();
        overload_warning(&sites, code.parity() + disks.len().saturating_sub(code.n))
    }

    /// Warns if a new shape survives fewer drives than `before`, and fewer than its parity suggests.
    fn fewer_drives(&self, before: usize, map: &SpaceMap, tiers: &Tiers) -> Option<String> {
        let after = drives_at_best(&self.disks, map, tiers);
        (after < before.min(tiers.widest().parity())).then(|| match after {
            0 => "some disks share a drive or a server, so after that the failure of one can lose data".into(),
            _ => format!("some disks share a drive or a server, so after that only {after} of those may fail"),
        })
    }

    /// Makes a vetted directory a disk. `place` edits the roster, whose last disk it then is.
    fn join(
        &self,
        dir: &Path,
        found: &Examined,
        group: u8,
        place: impl FnOnce(&mut Roster, DiskId),
    ) -> Result<Vec<String>, PoolError> {
        let disks = &self.disks;
        let site = found.dir.site();
        let warnings = self.sharing(found);
        // The number is spent before the directory bears it, so that a crash cannot give it to two.
        let id = DiskId(disks.roster(|roster| roster.next_disk));
        self.edit_roster(|roster| roster.next_disk += 1)?;
        let disk = Disk::new(id, &self.host);
        let files = found.files(disks.pool, &disk);
        for result in each_with_patience(&self.host, 0, [move || files.claim()].into_iter()) {
            result.map_err(|source| PoolError::Unusable { path: dir.into(), source })?;
        }
        disk.attach(disks.pool, found);
        disks.insert(disk);
        self.edit_roster(|roster| {
            roster.entries.push(RosterEntry::new(id, site, group));
            place(roster, id);
        })?;
        // The disk is in, whatever comes of this. Upkeep tries again, and reports what keeps failing.
        let _ = self.refitter.refit();
        Ok(warnings)
    }

    pub(super) fn edit_roster(&self, edit: impl FnOnce(&mut Roster)) -> Result<(), PoolError> {
        self.disks.edit(edit);
        let settled: Result<(), Fault> = self.disks.settle();
        self.allocator.measure();
        self.control.wake_worker();
        Ok(settled?)
    }
}

/// The disk at that path, or with that number. Of two at one path, the one that stays, or else the older.
pub(super) fn find_entry(roster: &Roster, name: &Path) -> Result<RosterEntry, PoolError> {
    let number = name.to_str().and_then(|name| name.parse().ok()).map(DiskId);
    let matching = roster.entries.iter().filter(|entry| entry.path() == name || Some(entry.id) == number);
    let found = matching.min_by_key(|entry| (entry.is_draining(), entry.id));
    found.cloned().ok_or(PoolError::UnknownDisk { path: name.into() })
}

fn shrinking(before: u64, after: u64) -> Option<String> {
    let [from, to] = [before, after].map(format_size);
    // Disks of one size differ a little in what their filesystems and the metadata take.
    (after < before - before / 100).then(|| format!("the pool shrinks from {from} to {to}"))
}

/// The nearest code of the same parity that fits these disks.
fn narrowed(tiers: &Tiers, disks: &SpaceMap) -> Result<Code, PoolError> {
    let (code, old) = (tiers.widest(), tiers.widest().figures());
    let smallest_group = (0..old.groups).map(|group| disks.group(code, group).count()).min().unwrap_or(0);
    let plain = CodeRequest { parity: Some(old.parity()), groups: Some(old.groups), ..CodeRequest::default() };
    let alike = CodeRequest {
        d: smallest_group.checked_sub(old.n / old.groups - old.d),
        w: Some(old.w),
        design: Some(old.design),
        outer: Some(old.outer),
        ..plain.clone()
    };
    let choose = |request| Code::choose(request, smallest_group * old.groups);
    // What the user chose is kept where it can be; a default stays the default.
    let was_default = Figures::of(&plain, old.n).is_ok_and(|default| default == old);
    let chosen = if was_default { choose(&plain) } else { choose(&alike).or_else(|_| choose(&plain)) };
    chosen.map_err(|error: CodeError| {
        let cause = error.to_string().split(';').next().unwrap_or_default().to_owned();
        PoolError::TooFewLeft { parity: old.parity(), cause }
    })
}
