//! Holding one disk against other machines, with a [`Claim`] in its private folder.
//!
//! A holder looks at its claim every two seconds, and changes nothing on the disk unless it has seen the claim intact
//! within the last [`LEASE`]. A contender writes a question over the claim, and takes the disk only if the holder has
//! not put its claim back within [`SILENCE`](super::claim::SILENCE), which is longer. So a holder that was stopped or
//! cut off finds that its lease has run out, looks again, and sees that it has lost the disk.
//!
//! On a local filesystem, the look is an `fstat` of a pinned inode, so it wakes no drive.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, Mode, OFlags, fadvise, openat, unlinkat};
use rustix::time::{ClockId, clock_gettime};

use super::SECTOR_BYTES;
use super::claim::{Claim, LockReach};

const CLAIM: &str = "claim";
const LEASE: Duration = Duration::from_secs(10);
/// The monitor comes by every second, and so renews the lease every two.
const RENEW_AFTER: Duration = Duration::from_millis(1500);
const MOST_ATTEMPTS: usize = 3;

/// Why this process may not change a disk.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Ousted {
    #[error("{0} has taken it")]
    By(Claim),
    #[error("its claim was lost while this machine was out of touch")]
    Lapsed,
}

impl Ousted {
    pub fn rival_in(error: &io::Error) -> Option<Claim> {
        match error.get_ref()?.downcast_ref()? {
            Ousted::By(claim) => Some(claim.clone()),
            Ousted::Lapsed => None,
        }
    }
}

/// This process's hold on one backing directory. Each `folder` is the pool's private folder in it.
pub struct Tenure {
    root: Arc<File>,
    /// The directory is on a server that does not see this machine's locks.
    needs_heartbeat: bool,
    /// Never held across I/O.
    state: Mutex<State>,
    renewing: Mutex<()>,
}

struct State {
    reach: LockReach,
    held: Option<Held>,
    ousted: Option<Ousted>,
}

#[derive(Clone)]
struct Held {
    path: String,
    /// When the last look that found the claim intact began.
    confirmed: Duration,
    heartbeat: u64,
    /// On a local filesystem, the claim's file and its time when it was last read or written.
    pin: Option<Arc<(File, SystemTime)>>,
}

/// Unlike the usual clock, it counts the time for which the machine was suspended.
fn now() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

fn path_in(folder: &str) -> String {
    format!("{folder}/{CLAIM}")
}

fn read(file: &File) -> io::Result<Claim> {
    let mut bytes = Vec::with_capacity(SECTOR_BYTES);
    file.take(SECTOR_BYTES as u64).read_to_end(&mut bytes)?;
    Ok(Claim::from_bytes(&bytes))
}

impl Tenure {
    pub(super) fn new(root: Arc<File>, reach: LockReach, is_remote: bool) -> Tenure {
        let needs_heartbeat = is_remote && matches!(reach, LockReach::Mount(_) | LockReach::Nobody);
        let state = Mutex::new(State { reach, held: None, ousted: None });
        Tenure { root, needs_heartbeat, state, renewing: Mutex::new(()) }
    }

    pub(super) fn note_refused_lock(&self) {
        self.state.lock().reach = LockReach::Nobody;
    }

    /// Whether this process has seen another machine's claim in the place of its own. It does no I/O.
    pub fn is_taken_over(&self) -> bool {
        matches!(self.state.lock().ousted, Some(Ousted::By(_)))
    }

    /// Whether another machine can change the directory without this machine's caches knowing of it.
    pub fn may_be_stale(&self) -> bool {
        self.reach() != LockReach::Local
    }

    fn reach(&self) -> LockReach {
        self.state.lock().reach
    }

    /// Returns `None` if there is no such file.
    fn open(&self, path: &str, flags: OFlags) -> io::Result<Option<File>> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        match openat(&self.root, path, flags, Mode::RUSR | Mode::WUSR) {
            Err(rustix::io::Errno::NOENT) => Ok(None),
            opened => {
                let file = File::from(opened?);
                // Another machine's write does not reach this machine's page cache.
                let _ = fadvise(&file, 0, None, Advice::DontNeed);
                Ok(Some(file))
            }
        }
    }

    /// The claim that is on the disk now.
    pub fn look(&self, folder: &str) -> io::Result<Option<Claim>> {
        self.open(&path_in(folder), OFlags::RDONLY)?.as_ref().map(read).transpose()
    }

    /// The same, unless the lock that this process holds proves that its writer has ended.
    pub fn rival(&self, folder: &str) -> io::Result<Option<Claim>> {
        Ok(self.look(folder)?.filter(|claim| claim.is_rival(self.reach())))
    }

    /// Writes over a rival's claim, which the rival puts back if it is alive.
    pub fn ask(&self, folder: &str) -> io::Result<()> {
        let file = self.open(&path_in(folder), OFlags::WRONLY)?.ok_or(ErrorKind::NotFound)?;
        file.write_all_at(&Claim::new(self.reach(), false, None).to_bytes(), 0)
    }

    /// Deletes whatever claim there is. That is safe for one who holds enough of the other disks to write.
    pub fn evict(&self, folder: &str) -> io::Result<()> {
        Ok(unlinkat(&self.root, path_in(folder), AtFlags::empty())?)
    }

    /// Claims the disk, unless a rival has. A disk that is too full or too damaged for that is left to the others.
    pub fn take(&self, folder: &str) -> io::Result<()> {
        let _alone = self.renewing.lock();
        self.close();
        let reach = self.reach();
        for _ in 0..MOST_ATTEMPTS {
            let started = now();
            match self.look(folder) {
                Ok(Some(claim)) if claim.is_rival(reach) => {
                    // On a disk that has turned read-only, a dead machine's claim stays for good.
                    self.open(&path_in(folder), OFlags::WRONLY)?;
                    return Err(io::Error::other(Ousted::By(claim)));
                }
                // A late write of the last holder then goes to a file that has no name.
                Ok(Some(_)) | Err(_) => drop(self.evict(folder)),
                Ok(None) => {}
            }
            match self.create(Held { path: path_in(folder), confirmed: started, heartbeat: 0, pin: None }) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                created => *self.state.lock() = State { reach, held: created.ok(), ousted: None },
            }
            break;
        }
        Ok(())
    }

    /// Of two machines that find the disk free at once, only one makes the file.
    fn create(&self, held: Held) -> io::Result<Held> {
        let file = self.open(&held.path, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?.ok_or(ErrorKind::NotFound)?;
        self.write(&file, &held)?;
        self.pinned(held)
    }

    fn write(&self, file: &File, held: &Held) -> io::Result<()> {
        let heartbeat = self.needs_heartbeat.then_some(held.heartbeat);
        file.write_all_at(&Claim::new(self.reach(), true, heartbeat).to_bytes(), 0)
    }

    fn pinned(&self, mut held: Held) -> io::Result<Held> {
        if self.reach() == LockReach::Local {
            let file = self.open(&held.path, OFlags::PATH)?.ok_or(ErrorKind::NotFound)?;
            let modified = file.metadata()?.modified()?;
            held.pin = Some(Arc::new((file, modified)));
        }
        Ok(held)
    }

    /// Fails if another machine may have the disk by now. It also answers contenders, and sends the heartbeat.
    pub fn confirm(&self) -> io::Result<()> {
        let Some(age) = self.lease_age()?.filter(|&age| age >= RENEW_AFTER) else { return Ok(()) };
        // While the lease lasts, nobody need wait for the thread that renews it.
        let turn = if age < LEASE { self.renewing.try_lock() } else { Some(self.renewing.lock()) };
        let held =
            self.state.lock().held.clone().filter(|held| turn.is_some() && now() >= held.confirmed + RENEW_AFTER);
        let renewed = held.map_or(Ok(()), |held| {
            let outcome = self.renew(held)?;
            let mut state = self.state.lock();
            match outcome {
                _ if state.held.is_none() => {}
                Ok(held) => state.held = Some(held),
                Err(ousted) => (state.held, state.ousted) = (None, Some(ousted)),
            }
            Ok(())
        });
        self.lease_age()?.filter(|&age| age >= LEASE).map_or(Ok(()), |_| renewed)
    }

    /// Returns `None` if this process has no claim on the disk, and never had one taken from it.
    fn lease_age(&self) -> io::Result<Option<Duration>> {
        let state = self.state.lock();
        match &state.ousted {
            Some(ousted) => Err(io::Error::other(ousted.clone())),
            None => Ok(state.held.as_ref().map(|held| now().saturating_sub(held.confirmed))),
        }
    }

    fn renew(&self, last: Held) -> io::Result<Result<Held, Ousted>> {
        let held = Held { confirmed: now(), heartbeat: last.heartbeat + 1, ..last.clone() };
        if let Some((file, modified)) = held.pin.as_deref() {
            let metadata = file.metadata()?;
            if metadata.nlink() > 0 && metadata.modified()? == *modified {
                return Ok(Ok(held));
            }
        }
        // The same descriptor reads and writes, so that a late write cannot reach a new holder's file.
        let file = self.open(&held.path, OFlags::RDWR)?;
        let claim = file.as_ref().map(read).transpose()?;
        let has_lapsed = now() >= last.confirmed + LEASE;
        match (file, claim) {
            (Some(file), Some(claim)) if claim.is_own() && self.needs_heartbeat => self.write(&file, &held)?,
            (_, Some(claim)) if claim.is_own() => {}
            (_, Some(claim)) if claim.is_holding && claim.has_name() => return Ok(Err(Ousted::By(claim))),
            // Another machine may have had the pool meanwhile, and left again.
            _ if has_lapsed => return Ok(Err(Ousted::Lapsed)),
            (Some(file), _) => self.write(&file, &held)?,
            (None, _) => return self.create(held).map(Ok),
        }
        self.pinned(held).map(Ok)
    }

    /// Deletes this process's claim, so that the next machine need not wait.
    pub fn give_up(&self, folder: &str) {
        let _alone = self.renewing.lock();
        if self.state.lock().held.is_some() && self.look(folder).is_ok_and(|claim| claim.is_some_and(|c| c.is_own())) {
            let _ = self.evict(folder);
        }
        self.close();
    }

    /// Stops renewing the claim. It does no I/O.
    pub(super) fn close(&self) {
        let held = self.state.lock().held.take();
        drop(held);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::PathBuf;

    use super::*;

    const REACHES: [LockReach; 2] = [LockReach::Local, LockReach::Mount(1)];

    struct Holder {
        tenure: Tenure,
        claim: PathBuf,
        _scratch: tempfile::TempDir,
    }

    impl Holder {
        fn new(reach: LockReach) -> Holder {
            let scratch = tempfile::tempdir().unwrap();
            let tenure = Tenure::new(Arc::new(File::open(&scratch).unwrap()), reach, reach != LockReach::Local);
            tenure.take(".").unwrap();
            Holder { tenure, claim: scratch.path().join(CLAIM), _scratch: scratch }
        }

        fn meet_stranger(&self, is_holding: bool) {
            let file = File::options().write(true).open(&self.claim).unwrap();
            file.write_all_at(&Claim::of_stranger(LockReach::Mount(2), is_holding).to_bytes(), 0).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }

        fn confirm_after(&self, time: Duration) -> Result<(), String> {
            self.tenure.state.lock().held.iter_mut().for_each(|held| held.confirmed = now().saturating_sub(time));
            self.tenure.confirm().map_err(|error| error.to_string())
        }

        fn claim(&self) -> Claim {
            self.tenure.look(".").unwrap().unwrap()
        }
    }

    #[test]
    fn a_holder_answers_a_question_and_restores_a_deleted_claim() {
        for holder in REACHES.map(Holder::new) {
            holder.meet_stranger(false);
            assert_eq!((holder.confirm_after(RENEW_AFTER), holder.claim().is_own()), (Ok(()), true));
            fs::remove_file(&holder.claim).unwrap();
            assert_eq!((holder.confirm_after(RENEW_AFTER), holder.claim().is_own()), (Ok(()), true));
        }
    }

    #[test]
    fn only_a_remote_holder_writes_unasked() {
        let [local, remote] = REACHES.map(Holder::new);
        File::open(&local.claim).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        assert_eq!([local.confirm_after(LEASE), remote.confirm_after(LEASE)], [Ok(()), Ok(())]);
        assert_eq!(local.claim.metadata().unwrap().modified().unwrap(), SystemTime::UNIX_EPOCH);
        assert_eq!([local.claim().heartbeat, remote.claim().heartbeat], [None, Some(1)]);
    }

    #[test]
    fn a_holder_that_was_out_of_touch_goes_on_only_if_its_claim_is_intact() {
        let changes: [fn(&Holder); 3] = [
            |holder| holder.meet_stranger(true),
            |holder| holder.meet_stranger(false),
            |holder| fs::remove_file(&holder.claim).unwrap(),
        ];
        for (reach, change) in REACHES.into_iter().flat_map(|reach| changes.map(|change| (reach, change))) {
            let holder = Holder::new(reach);
            assert_eq!(holder.confirm_after(LEASE), Ok(()));
            change(&holder);
            let before = fs::read(&holder.claim).ok();
            assert!(holder.confirm_after(LEASE).is_err() && holder.tenure.confirm().is_err());
            holder.tenure.give_up(".");
            assert_eq!(fs::read(&holder.claim).ok(), before);
        }
    }

    #[test]
    fn a_disk_that_a_rival_claims_is_not_taken() {
        let holder = Holder::new(LockReach::Local);
        holder.meet_stranger(true);
        let rival = Ousted::rival_in(&holder.tenure.take(".").unwrap_err());
        assert_eq!(rival, Some(Claim::of_stranger(LockReach::Mount(2), true)));
    }
}
