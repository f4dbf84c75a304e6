//! One of the two directories, and the drawing of arguments for it.

use std::fmt::{Debug, Write};
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use fastrand::Rng;
use rustix::io::Errno;

use crate::common::is_root;
use crate::common::user::{COLLEAGUE, OWNER, ROOT, STRANGER, User};

/// Few, so that calls often meet each other's files.
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const SLOTS: usize = 6;

/// What a call observed, as text.
pub type Answer = io::Result<String>;

pub struct Side {
    root: PathBuf,
    files: [Option<Rc<File>>; SLOTS],
    rng: Rng,
    /// What the last call drew.
    pub arguments: String,
}

impl Side {
    pub fn new(root: PathBuf) -> Side {
        Side { root, files: Default::default(), rng: Rng::with_seed(0), arguments: String::new() }
    }

    pub fn make(&mut self, call: fn(&mut Side) -> Answer, seed: u64) -> Result<String, Errno> {
        self.rng.seed(seed);
        self.arguments.clear();
        let answer = match is_root() {
            true => self.user().does(|| call(self)),
            false => call(self),
        };
        answer.map_err(|error| Errno::from_io_error(&error).unwrap())
    }

    pub fn user(&mut self) -> User {
        let users = [ROOT, ROOT, ROOT, OWNER, OWNER, COLLEAGUE, STRANGER];
        users[self.draw(|rng| rng.usize(..users.len()))]
    }

    pub fn draw<T: Debug>(&mut self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        let value = draw(&mut self.rng);
        write!(self.arguments, " {value:?}").unwrap();
        value
    }

    pub fn pick<T: Copy + Debug>(&mut self, choices: &[T]) -> T {
        self.draw(|rng| choices[rng.usize(..choices.len())])
    }

    /// Never with `..`, so that no symbolic link leads out of the directory.
    pub fn relative_path(&mut self) -> PathBuf {
        self.draw(|rng| {
            let depth = [1, 1, 1, 2, 2, 3][rng.usize(..6)];
            (0..depth).map(|_| NAMES[rng.usize(..NAMES.len())]).collect()
        })
    }

    pub fn path(&mut self) -> PathBuf {
        let relative = self.relative_path();
        self.root.join(relative)
    }

    /// An offset or a length: small, near a page boundary, or up to 2 MiB.
    pub fn amount(&mut self) -> usize {
        self.draw(|rng| match rng.u8(..16) {
            0 => rng.usize(1..2 << 20),
            1..5 => rng.usize(1..20) * 4096 + rng.usize(..3) - 1,
            5..10 => rng.usize(1..100_000),
            _ => rng.usize(1..3000),
        })
    }

    pub fn offset(&mut self) -> u64 {
        self.amount() as u64 - 1
    }

    /// The owner keeps all rights, so that an ordinary user can read the whole tree.
    pub fn mode(&mut self) -> u32 {
        let Octal(mode) = self.draw(|rng| {
            let special = if rng.u8(..3) == 0 { rng.u32(..8) << 9 } else { 0 };
            Octal(special | 0o700 | rng.u32(..0o100) | rng.u32(..0o100))
        });
        mode
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        crate::common::data::text_or_bytes(self.rng.u64(..), len)
    }

    pub fn file(&mut self) -> io::Result<Rc<File>> {
        let slot = self.draw(|rng| rng.usize(..SLOTS));
        Ok(self.files[slot].clone().ok_or(Errno::BADF)?)
    }

    /// Closes whichever file had the slot.
    pub fn keep(&mut self, file: Option<File>) -> Answer {
        let slot = self.draw(|rng| rng.usize(..SLOTS));
        self.files[slot] = file.map(Rc::new);
        Ok(String::new())
    }
}

struct Octal(u32);

impl Debug for Octal {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{:#o}", self.0)
    }
}
