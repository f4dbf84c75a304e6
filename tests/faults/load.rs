//! An application that keeps changing and reading a folder, and knows each state it passed through.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use rustix::fs::{Advice, fadvise};

use crate::common::data::{assert_same, bytes};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};

const FILES: usize = 12;
/// The kernel never splits a write that lies within one page.
const PAGE_BYTES: usize = 4096;
/// Leaves processor time to the tests beside this one.
const PAUSE: Duration = Duration::from_millis(15);
/// Written under this name and then renamed; not part of a state.
const DRAFT: &str = "draft";

type State = BTreeMap<String, Arc<Vec<u8>>>;

/// A load at rest.
pub struct Ledger {
    folder: PathBuf,
    rng: Rng,
    /// From the last state that was fsynced to the last that was attempted.
    states: Vec<State>,
    /// What ended the run, if it was not told to stop.
    pub error: Option<io::Error>,
}

pub struct Load {
    thread: Option<JoinHandle<Ledger>>,
    stop: Arc<AtomicBool>,
    steps: Arc<AtomicUsize>,
}

impl Load {
    /// Returns once it has done some work.
    pub fn start(folder: PathBuf, seed: u64) -> Load {
        fs::create_dir(&folder).unwrap();
        File::open(&folder).unwrap().sync_all().unwrap();
        let states = vec![State::new()];
        let load = Ledger { folder, rng: Rng::with_seed(seed), states, error: None }.resume();
        load.advance(10);
        load
    }

    /// Waits for this many more steps, or for an error.
    #[track_caller]
    pub fn advance(&self, steps: usize) {
        let goal = self.steps.load(SeqCst).saturating_add(steps);
        wait_until("the load goes on", seconds(90), || self.steps.load(SeqCst) >= goal || !self.is_running());
    }

    pub fn is_running(&self) -> bool {
        !self.thread.as_ref().unwrap().is_finished()
    }

    pub fn stop(mut self) -> Ledger {
        self.stop.store(true, SeqCst);
        self.thread.take().unwrap().join().unwrap()
    }

    /// Stops a load that must have met no error. From here on only its last state will do.
    #[track_caller]
    pub fn finish(self) -> Ledger {
        let mut ledger = self.stop();
        assert!(ledger.error.is_none(), "the application saw {:?}", ledger.error);
        ledger.forget_older_states();
        ledger.check();
        ledger
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

impl Ledger {
    pub fn resume(mut self) -> Load {
        let (stop, steps) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let (told_to_stop, counter) = (stop.clone(), steps.clone());
        self.error = None;
        let thread = thread::spawn(move || {
            while self.error.is_none() && !told_to_stop.load(SeqCst) {
                self.error = self.change().and_then(|()| self.read_back()).err();
                counter.fetch_add(1, SeqCst);
                thread::sleep(PAUSE);
            }
            self
        });
        Load { thread: Some(thread), stop, steps }
    }

    /// The folder must be in a state that it passed through, and none before the last fsync.
    #[track_caller]
    pub fn check(&mut self) {
        let names = fs::read_dir(&self.folder).unwrap().map(|entry| entry.unwrap().file_name());
        let names = names.map(|name| name.into_string().unwrap()).filter(|name| name != DRAFT);
        let found: State = names.map(|name| (name.clone(), self.read(&name).unwrap().into())).collect();
        let differences = |state: &State| -> Vec<String> {
            let names = (0..FILES).map(|slot| slot.to_string());
            names.filter(|name| state.get(name) != found.get(name)).collect()
        };
        assert!(
            self.states.contains(&found),
            "{:?} is in no allowed state; the files that differ from each: {:?}",
            self.folder,
            self.states.iter().map(differences).collect::<Vec<_>>()
        );
        self.states.push(found);
    }

    /// For after a mount: what it shows is on the disks, so nothing older may come back.
    #[track_caller]
    pub fn check_recovered(&mut self) {
        self.check();
        self.forget_older_states();
    }

    fn forget_older_states(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    fn change(&mut self) -> io::Result<()> {
        let name = self.rng.usize(..FILES).to_string();
        let (path, draft) = (self.folder.join(&name), self.folder.join(DRAFT));
        let old = self.states.last().unwrap().get(&name).cloned();
        let open = || File::options().write(true).open(&path);
        match (self.rng.u8(..10), old) {
            (0, Some(_)) => {
                self.expect(name, None);
                return fs::remove_file(&path);
            }
            (1, Some(old)) if !old.is_empty() => {
                let len = self.rng.usize(..old.len());
                self.expect(name, Some(old[..len].to_vec()));
                open()?.set_len(len as u64)?;
            }
            (2..=5, Some(old)) => {
                let at = self.rng.usize(..=old.len());
                let patch = bytes(self.rng.u64(..), self.rng.usize(1..=PAGE_BYTES - at % PAGE_BYTES));
                let mut new = old.to_vec();
                new.resize(new.len().max(at + patch.len()), 0);
                new[at..at + patch.len()].copy_from_slice(&patch);
                self.expect(name, Some(new));
                open()?.write_all_at(&patch, at as u64)?;
            }
            _ => {
                let most = self.rng.choice([KIB, 20 * KIB, 20 * KIB, 200 * KIB, 2 * MIB]).unwrap();
                let new = bytes(self.rng.u64(..), self.rng.usize(..most));
                fs::write(&draft, &new)?;
                self.expect(name, Some(new));
                fs::rename(&draft, &path)?;
            }
        }
        if self.rng.u8(..3) == 0 {
            open()?.sync_all()?;
            self.forget_older_states();
        }
        Ok(())
    }

    fn expect(&mut self, name: String, content: Option<Vec<u8>>) {
        let mut next = self.states.last().unwrap().clone();
        match content {
            Some(content) => next.insert(name, content.into()),
            None => next.remove(&name),
        };
        self.states.push(next);
    }

    fn read_back(&mut self) -> io::Result<()> {
        if let Some((name, content)) = self.rng.choice(self.states.last().unwrap()) {
            assert_same(&self.read(name)?, content, name);
        }
        Ok(())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let (mut file, mut content) = (File::open(self.folder.join(name))?, Vec::new());
        fadvise(&file, 0, None, Advice::DontNeed)?;
        file.read_to_end(&mut content)?;
        Ok(content)
    }
}
