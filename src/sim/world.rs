//! The simulated machine: a clock, and disks that misbehave on demand.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use jiff::tz::TimeZone;
use parking_lot::{Mutex, MutexGuard};

use super::image::Image;
use crate::disk::{Access, BackingDir, BackingFile, Domain, Domains, Host, Mode, Room, SECTOR_BYTES, Site, Stat};

const FIRST_DAY: Duration = Duration::from_secs(1_800_000_000);

/// A way in which a simulated disk misbehaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ailment {
    /// Its path leads nowhere, and what was open fails.
    Gone,
    /// Its path leads to an empty directory on the root filesystem.
    Unmounted,
    Errors,
    Full,
    ReadOnly,
    FailedFlushes,
    FlippedReads,
    LostWrites,
    MisdirectedWrites,
    /// A call times out, and may take effect all the same.
    Hangs,
}

impl Ailment {
    pub const ALL: [Ailment; 10] = [
        Ailment::Gone,
        Ailment::Unmounted,
        Ailment::Errors,
        Ailment::Full,
        Ailment::ReadOnly,
        Ailment::FailedFlushes,
        Ailment::FlippedReads,
        Ailment::LostWrites,
        Ailment::MisdirectedWrites,
        Ailment::Hangs,
    ];
}

/// A place for a simulated disk, with the disk that is in it.
#[derive(Clone, Default)]
pub struct Bay {
    pub image: Image,
    pub size_bytes: u64,
    pub inodes: Option<u64>,
    /// What other programs have put on it.
    pub foreign_bytes: u64,
    /// With the chance in a hundred that it strikes a call.
    pub ailment: Option<(Ailment, u8)>,
    /// Counts the times that another image was put in. Handles on an earlier one fail.
    pub swaps: u64,
    /// Tells its directory from another that takes its place.
    pub top_inode: u64,
    pub looks: Looks,
    /// The drive that it shares with other bays, if it is not one of its own.
    pub shared_drive: Option<usize>,
    /// What each read takes, beyond the time of any call.
    pub read_delay: Duration,
    pub read_bytes: u64,
}

/// The calls that read a disk's folders, unless the kernel happens to have them cached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Looks {
    pub listings: u64,
    /// Of names that are not pinned.
    pub lookups: u64,
}

impl Bay {
    fn domains(&self, own_number: usize) -> Domains {
        let name = self.shared_drive.map_or(format!("bay {own_number}"), |drive| format!("drive {drive}"));
        [Domain::Drive(name)].into()
    }

    fn room(&self) -> Room {
        let (bytes, inodes) = self.image.used();
        let is_full = self.ailment.is_some_and(|(ailment, _)| ailment == Ailment::Full);
        Room {
            size_bytes: self.size_bytes,
            free_bytes: if is_full { 0 } else { self.size_bytes.saturating_sub(bytes + self.foreign_bytes) },
            free_inodes: self.inodes.map(|all| all.saturating_sub(inodes)),
            is_late: false,
        }
    }

    /// Has other programs take all its room but `spare_bytes`.
    pub fn fill(&mut self, spare_bytes: u64) {
        self.foreign_bytes = self.foreign_bytes.max(self.size_bytes.saturating_sub(self.image.used().0 + spare_bytes));
    }
}

/// All that the simulated machine holds.
#[derive(Clone, Default)]
pub struct State {
    pub rng: Rng,
    pub bays: Vec<Bay>,
    pub uptime: Duration,
    /// How far the clock on the wall is ahead of the true time.
    pub clock_error: Duration,
    /// `None` is UTC.
    pub time_zone: Option<TimeZone>,
    /// Handles from an earlier process fail.
    pub process: u64,
    /// Reads, writes and flushes so far.
    pub io_count: u64,
    pub changes: u64,
    pub read_bytes: u64,
    /// From this I/O on, nothing reaches a disk.
    pub stop_at: Option<u64>,
    /// These bays are gone from this I/O on.
    pub vanish_at: Option<(u64, BTreeSet<usize>)>,
    pub threaded: bool,
    /// What flushing a folder takes, beyond the time of any call.
    pub folder_flush: Duration,
    /// The chance in a hundred that the process has no descriptor for a file.
    pub starvation: u8,
    /// The most often that one process has tried one bad sector of a shard or a tree.
    pub most_tries: u32,
    /// Runs once, before the next file is made, as another thread might.
    pub meanwhile: Option<Arc<dyn Fn() + Send + Sync>>,
}

/// The simulated [`Host`].
#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    /// Answered from the kernel's cache.
    Look,
    Read,
    Change,
    Grow,
    Flush,
}

fn error(errno: i32) -> io::Error {
    io::Error::from_raw_os_error(errno)
}

impl State {
    pub fn has_stopped(&self) -> bool {
        self.stop_at.is_some_and(|at| self.io_count >= at)
    }

    pub fn swap(&mut self, bay: usize, image: Image) {
        self.bays[bay].image = image;
        self.bays[bay].swaps += 1;
    }

    pub fn add_bay(&mut self, size_bytes: u64) -> usize {
        self.bays.push(Bay { size_bytes, top_inode: self.bays.len() as u64, ..Bay::default() });
        self.bays.len() - 1
    }

    /// Ends the process. With `power_cut`, the disks lose what was not flushed.
    pub fn restart(&mut self, power_cut: bool) {
        (self.process, self.stop_at) = (self.process + 1, None);
        self.bays.iter_mut().for_each(|bay| bay.image.forget_tries());
        for bay in self.bays.iter_mut().filter(|_| power_cut) {
            bay.image.cut_power(&mut self.rng);
        }
    }

    fn strikes(&mut self, bay: usize, ailment: Ailment) -> bool {
        self.bays[bay].ailment.is_some_and(|(has, chance)| has == ailment && self.rng.u8(..100) < chance)
    }

    fn take_descriptor(&mut self) -> io::Result<()> {
        if self.starvation > 0 && self.rng.u8(..100) < self.starvation { Err(error(libc::EMFILE)) } else { Ok(()) }
    }

    fn has(&self, bay: usize, ailment: Ailment) -> bool {
        self.bays[bay].ailment.is_some_and(|(has, _)| has == ailment)
    }
}

impl World {
    pub fn new(seed: u64, disk_bytes: &[u64]) -> World {
        let mut state = State { rng: Rng::with_seed(seed), ..State::default() };
        disk_bytes.iter().for_each(|&size| _ = state.add_bay(size));
        World(Arc::new(Mutex::new(state)))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn pass_time(&self, seconds: u64) {
        self.state().uptime += Duration::from_secs(seconds);
    }

    /// Lets nothing reach a disk from that many I/Os on.
    pub fn stop_after(&self, io: u64) {
        let mut state = self.state();
        state.stop_at = Some(state.io_count + io);
    }

    pub fn add_disk(&self, size_bytes: u64) -> PathBuf {
        World::path(self.state().add_bay(size_bytes))
    }

    /// A copy that can be abused without touching this one.
    pub fn fork(&self) -> World {
        World(Arc::new(Mutex::new(self.state().clone())))
    }

    pub fn host(&self) -> Arc<dyn Host> {
        Arc::new(self.clone())
    }

    pub fn path(bay: usize) -> PathBuf {
        format!("/bay/{bay}").into()
    }

    pub fn bay_at(path: &Path) -> Option<usize> {
        path.to_str()?.strip_prefix("/bay/")?.parse().ok()
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        (0..self.state().bays.len()).map(World::path).collect()
    }
}

impl Host for World {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn BackingDir>> {
        let state = self.state();
        let bay = World::bay_at(path).filter(|&bay| bay < state.bays.len() && !state.has(bay, Ailment::Gone));
        let bay = bay.ok_or(ErrorKind::NotFound)?;
        let bare = state.has(bay, Ailment::Unmounted);
        let site = Site {
            drive: Default::default(),
            path: path.into(),
            device: if bare { 0 } else { bay as u64 + 1 },
            inode: state.bays[bay].top_inode,
            mount_point: if bare { "/".into() } else { path.into() },
            source: format!("bay {bay}"),
            filesystem: if bare { 0 } else { bay as u64 + 1 },
            domains: state.bays[bay].domains(bay),
            node: None,
            depth: if bare { 2 } else { 0 },
        };
        let handle = Handle { world: self.clone(), bay, process: state.process, swaps: state.bays[bay].swaps, bare };
        Ok(Arc::new(SimulatedDir { handle, site, pinned: Mutex::default() }))
    }

    fn uptime(&self) -> Duration {
        self.state().uptime
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + FIRST_DAY + self.uptime() + self.state().clock_error
    }

    fn time_zone(&self) -> TimeZone {
        self.state().time_zone.clone().unwrap_or(TimeZone::UTC)
    }

    fn random(&self) -> u64 {
        self.state().rng.u64(..)
    }

    fn threaded(&self) -> bool {
        self.state().threaded
    }
}

#[derive(Clone)]
struct Handle {
    world: World,
    bay: usize,
    process: u64,
    swaps: u64,
    /// It is on the directory beneath a mount point.
    bare: bool,
}

impl Handle {
    /// Every call on a disk passes through here.
    fn call<T>(&self, call: Call, act: impl FnOnce(&mut State, usize) -> io::Result<T>) -> io::Result<T> {
        let (state, bay) = (&mut *self.world.state(), self.bay);
        let changes = matches!(call, Call::Change | Call::Grow);
        assert!(!(self.bare && changes), "wrote into the empty mount point of bay {bay}");
        if state.process != self.process || state.has_stopped() {
            return Err(error(libc::EIO));
        }
        state.io_count += u64::from(call != Call::Look);
        state.changes += u64::from(changes);
        state.uptime += Duration::from_micros(100);
        let io_count = state.io_count;
        for bay in state.vanish_at.take_if(|(at, _)| io_count >= *at).into_iter().flat_map(|(_, bays)| bays) {
            state.bays[bay].ailment = Some((Ailment::Gone, 100));
        }
        let on_device = call != Call::Look;
        if self.bare {
            let hidden = std::mem::take(&mut state.bays[bay].image);
            let result = act(state, bay);
            state.bays[bay].image = hidden;
            result
        } else if state.bays[bay].swaps != self.swaps
            || state.has(bay, Ailment::Gone)
            || state.has_stopped()
            || on_device && state.strikes(bay, Ailment::Errors)
        {
            Err(error(libc::EIO))
        } else if changes && state.has(bay, Ailment::ReadOnly) {
            Err(error(libc::EROFS))
        } else if call == Call::Grow && state.has(bay, Ailment::Full) {
            Err(error(libc::ENOSPC))
        } else if on_device && state.strikes(bay, Ailment::Hangs) {
            if state.rng.bool() {
                let _ = act(state, bay);
            }
            Err(ErrorKind::TimedOut.into())
        } else {
            act(state, bay)
        }
    }

    fn relink(&self, call: Call, change: impl FnOnce(&mut Image) -> io::Result<usize>) -> io::Result<()> {
        self.call(call, |state, bay| {
            let folder = change(&mut state.bays[bay].image)?;
            state.bays[bay].image.modified.insert(folder, state.uptime);
            Ok(())
        })
    }

    fn make(&self, name: &str, is_folder: bool) -> io::Result<()> {
        let meanwhile = self.world.state().meanwhile.take();
        meanwhile.inspect(|meanwhile| meanwhile());
        self.call(Call::Look, |state, bay| {
            match state.bays[bay].inodes.and_then(|_| state.bays[bay].room().free_inodes) {
                Some(0) => Err(error(libc::ENOSPC)),
                _ => Ok(()),
            }
        })?;
        self.relink(Call::Grow, |image| {
            let node = image.new_node(is_folder);
            image.relink(&[(name, Some(node))])
        })
    }

    fn has(&self, name: &str) -> io::Result<bool> {
        self.call(Call::Look, |state, bay| state.bays[bay].image.has(name))
    }

    fn node(&self, name: &str) -> io::Result<usize> {
        self.call(Call::Look, |state, bay| state.bays[bay].image.node(name))
    }
}

struct SimulatedDir {
    handle: Handle,
    site: Site,
    pinned: Mutex<BTreeSet<String>>,
}

impl SimulatedDir {
    fn count_lookup(&self, name: &str) {
        let is_cold = !self.pinned.lock().contains(name);
        self.handle.world.state().bays[self.handle.bay].looks.lookups += u64::from(is_cold);
    }
}

impl BackingDir for SimulatedDir {
    fn site(&self) -> &Site {
        &self.site
    }

    fn lock(&self, _: Option<&str>, _: Access) -> io::Result<()> {
        Ok(())
    }

    fn unlock(&self) {}

    fn current_domains(&self) -> Option<Domains> {
        Some(self.handle.world.state().bays[self.handle.bay].domains(self.handle.bay))
    }

    fn in_place(&self) -> bool {
        self.handle.call(Call::Look, |state, bay| Ok(!state.has(bay, Ailment::Unmounted))).unwrap_or(false)
    }

    fn room(&self) -> io::Result<Room> {
        self.handle.call(Call::Look, |state, bay| Ok(state.bays[bay].room()))
    }

    fn reclaim(&self) -> io::Result<Duration> {
        Ok(Duration::ZERO)
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn BackingFile>> {
        self.handle.world.state().take_descriptor()?;
        self.count_lookup(name);
        if mode == Mode::Create && !self.handle.has(name)? {
            self.handle.make(name, false)?;
        }
        let file = OpenFile {
            handle: self.handle.clone(),
            node: self.handle.node(name)?,
            is_label: !name.contains('/') || name.ends_with("roster"),
        };
        if mode == Mode::Create {
            file.set_len(0)?;
        }
        Ok(Box::new(file))
    }

    fn stat(&self, name: &str) -> io::Result<Stat> {
        self.count_lookup(name);
        self.handle.call(Call::Look, |state, bay| {
            let image = &mut state.bays[bay].image;
            let node = image.node(name)?;
            let modified = FIRST_DAY + image.modified.get(&node).copied().unwrap_or_default();
            let sizes = image.file(node).ok().map(|file| (file.len(), file.taken_bytes()));
            let (len, allocated_bytes) = sizes.unwrap_or_default();
            Ok(Stat { is_dir: sizes.is_none(), len, allocated_bytes, modified })
        })
    }

    fn pin(&self, name: &str) -> io::Result<Stat> {
        let stat = self.stat(name);
        match stat {
            Ok(_) => self.pinned.lock().insert(name.to_owned()),
            Err(_) => self.pinned.lock().remove(name),
        };
        stat
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        self.handle.world.state().bays[self.handle.bay].looks.listings += 1;
        self.handle.world.state().take_descriptor()?;
        self.handle.call(Call::Read, |state, bay| state.bays[bay].image.list(dir))
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        if self.handle.has(name)? { Err(ErrorKind::AlreadyExists.into()) } else { self.handle.make(name, true) }
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        self.handle.relink(Call::Change, |image| match image.list(name)?.is_empty() {
            true => image.relink(&[(name, None)]),
            false => Err(ErrorKind::DirectoryNotEmpty.into()),
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.handle.relink(Call::Change, |image| image.node(name).and_then(|_| image.relink(&[(name, None)])))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.handle.relink(Call::Change, |image| {
            image.has(to)?;
            image.relink(&[(from, None), (to, Some(image.node(from)?))])
        })
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.handle.call(Call::Flush, |state, bay| {
            state.uptime += state.folder_flush;
            match state.strikes(bay, Ailment::FailedFlushes) {
                true => Err(error(libc::EIO)),
                false => state.bays[bay].image.flush_folder(name),
            }
        })
    }
}

struct OpenFile {
    handle: Handle,
    node: usize,
    is_label: bool,
}

fn assert_aligned(offset: u64, bytes: &[u8]) {
    let parts = [offset as usize, bytes.len(), bytes.as_ptr().addr()];
    assert!(bytes.is_empty() || parts.iter().all(|part| part % SECTOR_BYTES == 0), "direct I/O must be aligned");
}

impl BackingFile for OpenFile {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        assert_aligned(offset, into);
        self.handle.call(Call::Read, |state, bay| {
            // A disk that also loses writes is rightly tried again after them.
            let counts = !self.is_label && state.bays[bay].ailment.is_none();
            let file = state.bays[bay].image.file(self.node)?;
            let sectors = offset as usize / SECTOR_BYTES..(offset as usize + into.len()) / SECTOR_BYTES;
            if let Some((_, tries)) = file.bad_sectors.range_mut(sectors).next() {
                *tries += u32::from(counts);
                state.most_tries = state.most_tries.max(*tries);
                state.uptime += Duration::from_secs(state.rng.u64(1..=30));
                return Err(error(libc::EIO));
            }
            let count = file.read(offset, into);
            state.read_bytes += count as u64;
            state.bays[bay].read_bytes += count as u64;
            state.uptime += state.bays[bay].read_delay;
            if count > 0 && state.strikes(bay, Ailment::FlippedReads) {
                into[state.rng.usize(..count)] ^= 1 << state.rng.u8(..8);
            }
            Ok(count)
        })
    }

    fn write_at(&self, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
        assert_aligned(offset, bytes);
        self.handle.call(Call::Change, |state, bay| {
            let mut node = self.node;
            let growth = (offset + bytes.len() as u64).saturating_sub(state.bays[bay].image.file(node)?.taken_bytes());
            if growth > 0 && growth > state.bays[bay].room().free_bytes {
                return Err(error(libc::ENOSPC));
            } else if state.strikes(bay, Ailment::LostWrites) {
                return Ok(());
            } else if state.strikes(bay, Ailment::MisdirectedWrites) {
                let files = state.bays[bay].image.paths();
                node = state.rng.choice(files).map_or(node, |file| file.1);
                offset = state.rng.u64(..4) * SECTOR_BYTES as u64;
            }
            let image = &mut state.bays[bay].image;
            image.modified.insert(node, state.uptime);
            image.file(node).map(|file| file.write(offset, bytes))
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.handle.call(Call::Change, |state, bay| state.bays[bay].image.file(self.node).map(|file| file.set_len(len)))
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.handle.call(Call::Grow, |state, bay| {
            let free_bytes = state.bays[bay].room().free_bytes;
            let file = state.bays[bay].image.file(self.node)?;
            if len > file.taken_bytes() + free_bytes {
                return Err(error(libc::ENOSPC));
            }
            file.allocated_bytes = file.allocated_bytes.max(len);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.call(Call::Flush, |state, bay| {
            let fails = state.strikes(bay, Ailment::FailedFlushes);
            let file = state.bays[bay].image.file(self.node)?;
            if fails {
                file.fail_flush();
                return Err(error(libc::EIO));
            }
            file.flush();
            Ok(())
        })
    }
}
