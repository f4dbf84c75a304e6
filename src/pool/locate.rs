//! Finding a pool's disks from the directories that the user named. It writes nothing.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::multihost::{Rivalry, settle_rivalry};
use super::{Pool, PoolError};
use crate::disk::choose::{Choice, Refusal, choose};
use crate::disk::examine::{Content, Examined, examine, examine_open};
use crate::disk::label::{MAX_DISKS, Role};
use crate::disk::{Access, Batch, Blame, Disk, DiskId, Fault, Host, Machine, Priority, SILENCE, Site};
use crate::text::show;

/// Long enough for disks to spin up one after another.
const PATIENCE: Duration = Duration::from_secs(30);
/// Once most have answered, the rest can join later.
const PATIENCE_WITH_MOST: Duration = Duration::from_secs(5);

/// What the labels say, without locking anything.
#[derive(Clone, Debug)]
pub struct Peek {
    pub pool: String,
    /// Every directory that is or may become one of its disks.
    pub paths: Vec<PathBuf>,
    pub present: Vec<PathBuf>,
    /// Where the disks that were not found were last seen.
    pub missing: Vec<PathBuf>,
}

/// A pool's disks as they were found, before it is opened.
pub struct Located {
    pub choice: Choice,
    /// Disks only.
    pub disks: Vec<Examined>,
    /// The named directories, absolute.
    pub named: Vec<PathBuf>,
    /// The named disks are not where the pool last saw them, so its recorded paths may be a copy's.
    pub moved: bool,
    pub warnings: Vec<String>,
    /// The error for a named directory that this user may not read.
    pub denied: Option<PoolError>,
}

/// Runs each job on a thread of its own, since any of them may hang. Results keep their order.
/// `answered` other disks have been heard from already.
pub fn each_with_patience<T: Send + 'static>(
    host: &Arc<dyn Host>,
    answered: usize,
    jobs: impl Iterator<Item = impl FnOnce() -> io::Result<T> + Send + 'static>,
) -> Vec<io::Result<T>> {
    let mut batch = Batch::new();
    let mut results = Vec::new();
    for (index, job) in jobs.enumerate() {
        batch.submit_bare(&Disk::unlisted(host), Priority::Application, index, job);
        results.push(Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer")));
    }
    let mut deadline = Instant::now() + PATIENCE;
    loop {
        if 2 * batch.pending().count() <= results.len() + answered {
            deadline = deadline.min(Instant::now() + PATIENCE_WITH_MOST);
        }
        let Some((index, result)) = batch.next(deadline.saturating_duration_since(Instant::now())) else {
            break;
        };
        results[index] = result;
    }
    results
}

pub fn examine_all(host: &Arc<dyn Host>, answered: usize, paths: &[PathBuf]) -> Vec<io::Result<Examined>> {
    let job = |path: &PathBuf| {
        let (host, path) = (host.clone(), path.clone());
        move || examine(&*host, &path)
    };
    each_with_patience(host, answered, paths.iter().map(job))
}

/// Locks the directories and reads them again, since only now can nobody change them.
pub fn lock_all(host: &Arc<dyn Host>, found: &[Examined], access: Access) -> Vec<io::Result<Examined>> {
    let job = |found: &Examined| {
        let dir = found.dir.clone();
        move || examine_open(dir, Some(access))
    };
    each_with_patience(host, 0, found.iter().map(job))
}

/// Refuses a directory that is another, or is inside another. Each comes with its name as typed.
pub fn check_apart(sites: &[(&Path, &Site)]) -> Result<(), PoolError> {
    for (at, (name, site)) in sites.iter().enumerate() {
        for (earlier_name, earlier) in &sites[..at] {
            let (a, b) = (earlier_name.to_path_buf(), name.to_path_buf());
            if (site.device, site.inode) == (earlier.device, earlier.inode) || site.path == earlier.path {
                return Err(PoolError::NamedTwice(a, b));
            } else if site.path.starts_with(&earlier.path) {
                return Err(PoolError::Nested { inner: b, outer: a });
            } else if earlier.path.starts_with(&site.path) {
                return Err(PoolError::Nested { inner: a, outer: b });
            }
        }
    }
    Ok(())
}

/// Disks that this process lacked the means to look at must not pass for missing.
fn unless_short(results: Vec<io::Result<Examined>>) -> Result<Vec<io::Result<Examined>>, Fault> {
    results.iter().find_map(|result| Blame::shortage(result.as_ref().err()?)).map_or(Ok(results), Err)
}

fn choose_among(disks: &[Examined]) -> Result<Choice, PoolError> {
    let mut seen_disks = Vec::new();
    for found in disks {
        let path = &found.dir.site().path;
        match &found.content {
            &Content::Newer { version } => return Err(PoolError::Newer { path: path.clone(), version }),
            Content::Busy => return Err(PoolError::InUse { path: path.clone() }),
            Content::Disk(disk) => seen_disks.push((path.as_path(), &**disk)),
            Content::Blank | Content::Other(_) => {}
        }
    }
    Ok(choose(&seen_disks)?)
}

pub fn locate(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<Located, PoolError> {
    if dirs.len() > 2 * MAX_DISKS {
        return Err(PoolError::TooManyDisks);
    }
    let (mut disks, mut typed, mut named, mut unusable) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for (dir, result) in dirs.iter().zip(unless_short(examine_all(host, 0, dirs))?) {
        match result {
            Ok(found) => {
                named.push(found.dir.site().path.clone());
                typed.push(dir.as_path());
                disks.push(found);
            }
            Err(source) => {
                named.push(std::path::absolute(dir).unwrap_or_else(|_| dir.clone()));
                unusable.push((dir.clone(), source));
            }
        }
    }
    check_apart(&typed.into_iter().zip(disks.iter().map(|found| found.dir.site())).collect::<Vec<_>>())?;
    let mut choice = match choose_among(&disks) {
        Err(PoolError::Refused(Refusal::NoLabel)) if !unusable.is_empty() => {
            let (path, source) = unusable.swap_remove(0);
            return Err(PoolError::Unusable { path, source });
        }
        other => other?,
    };
    let is_recorded = |choice: &Choice, path: &Path| choice.roster.entries.iter().any(|entry| entry.path() == path);
    let moved = disks.iter().any(|found| is_member(&choice, found) && !is_recorded(&choice, &found.dir.site().path));

    // A disk found this way may have a newer label, which may name yet more.
    let mut tried = named.clone();
    while !moved && tried.len() < 4 * MAX_DISKS {
        let absent = choice.roster.entries.iter().filter(|entry| entry.path_trusted && !has(&disks, entry.id));
        let paths: Vec<PathBuf> =
            absent.map(|entry| entry.path().into()).filter(|path| !tried.contains(path)).collect();
        if paths.is_empty() {
            break;
        }
        for found in unless_short(examine_all(host, disks.len(), &paths))?.into_iter().flatten() {
            let wanted = found.pool_disk().is_some_and(|disk| disk.pool == choice.pool && !has(&disks, disk.id));
            if wanted || matches!(found.content, Content::Newer { .. }) {
                disks.push(found);
            }
        }
        tried.extend(paths);
        choice = choose_among(&disks)?;
    }

    let mut warnings = Vec::new();
    for found in disks.iter().filter(|found| !is_member(&choice, found)) {
        let why = match &found.content {
            Content::Blank if is_recorded(&choice, &found.dir.site().path) => continue,
            Content::Blank => "is empty and is not a disk of this pool; `plyfs replace` or `plyfs add` can take it in",
            Content::Disk(_) => "is no longer a disk of this pool, and is left alone",
            _ => "holds files that are not this pool's, and is left alone",
        };
        warnings.push(format!("{} {why}", show(&found.dir.site().path)));
    }
    let strangers =
        unusable.iter().filter(|(dir, _)| !std::path::absolute(dir).is_ok_and(|dir| is_recorded(&choice, &dir)));
    warnings.extend(strangers.map(|(dir, error)| format!("cannot read {}: {error}", show(dir))));
    disks.retain(|found| is_member(&choice, found));
    let denied = unusable.into_iter().find(|(_, error)| Blame::of(error) == Blame::Process(Fault::Denied));
    let denied = denied.map(|(path, _)| PoolError::Unusable { path, source: io::ErrorKind::PermissionDenied.into() });
    Ok(Located { choice, disks, named, moved, warnings, denied })
}

/// For a command that changes all the disks, and so must not pass over one that this user may not read.
pub fn locate_and_lock_all(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<Located, PoolError> {
    let mut located = locate(host, dirs)?;
    located.lock(host, Access::ReadWrite)?;
    located.denied.take().map_or(Ok(located), Err)
}

pub fn has(disks: &[Examined], id: DiskId) -> bool {
    disks.iter().any(|found| found.pool_disk().is_some_and(|disk| disk.id == id))
}

fn is_member(choice: &Choice, found: &Examined) -> bool {
    found.pool_disk().is_some_and(|disk| disk.pool == choice.pool && choice.roster.entry(disk.id).is_some())
}

impl Located {
    /// Takes the disks for this process, and chooses again from what they say then.
    pub fn lock(&mut self, host: &Arc<dyn Host>, access: Access) -> Result<(), PoolError> {
        self.lock_and_choose(host, access)?;
        match settle_rivalry(host, &self.disks, access)? {
            Rivalry::None => {}
            Rivalry::Ended(rival) => {
                let seconds = SILENCE.as_secs();
                self.warnings.push(format!("{rival} had the pool, but has let go or was silent for {seconds} seconds"));
                self.lock_and_choose(host, access)?;
            }
            Rivalry::Unknown(rival) => self.warnings.push(format!(
                "{rival} has not let go of the pool; if it still has it mounted, sound files may fail to read here"
            )),
        }
        Ok(())
    }

    fn lock_and_choose(&mut self, host: &Arc<dyn Host>, access: Access) -> Result<(), PoolError> {
        self.disks = unless_short(lock_all(host, &self.disks, access))?.into_iter().flatten().collect();
        self.choice = choose_among(&self.disks)?;
        self.disks.retain(|found| is_member(&self.choice, found));
        Ok(())
    }
}

impl Pool {
    pub fn peek(dirs: &[PathBuf]) -> Result<Peek, PoolError> {
        let Located { choice, disks, mut named, moved, .. } = locate(&Machine::shared(), dirs)?;
        let entries = &choice.roster.entries;
        named.extend(entries.iter().filter(|entry| entry.path_trusted && !moved).map(|entry| entry.path().into()));
        named.sort();
        named.dedup();
        let missing = entries.iter().filter(|m| matches!(m.role, Role::Active | Role::Metadata) && !has(&disks, m.id));
        Ok(Peek {
            pool: choice.pool.to_string(),
            paths: named,
            present: disks.iter().map(|found| found.dir.site().path.clone()).collect(),
            missing: missing.map(|entry| entry.path().into()).collect(),
        })
    }
}
