//! Forged disks. Checksums catch rot, so each forgery comes with the right ones, and reaches the
//! parser behind them. Whatever the pool then does, it must not panic, hang or eat memory.

use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Resource, Rlimit, setrlimit};

use super::calls::{create, make_call, pool_path, set_xattr};
use super::fixture::edit_table;
use super::model::{Model, XATTR};
use super::run::{create_and_open, open, options, step_upkeep};
use super::setting;
use super::world::World;
use crate::code::CodeRequest;
use crate::disk::label::{self, FORMAT_VERSION, Label};
use crate::disk::{JOURNALS, SECTOR_BYTES, TREE, checksum, encode, u64_at};
use crate::fs::{Changes, Fs, Ino, Kind, NewNode, RenameMode};
use crate::meta::Key;
use crate::pool::Options;
use crate::stripe::Level;
use crate::stripe::shard::{Bucket, Listed};

const ROUNDS: u64 = 400;
const MEMORY_CAP_BYTES: u64 = 512 << 20;
const TIME_LIMIT_PER_ROUND: Duration = Duration::from_millis(500);
const PAGE_BYTES: usize = 16 << 10;
const DISKS: usize = 5;

/// Runs `rounds` in a process of its own, under a memory cap and a time limit.
fn capped(test: &str, round: impl Fn(&World, &mut Rng) -> bool) {
    let rounds = setting("PLYFS_FUZZ_ROUNDS").unwrap_or(ROUNDS);
    if setting("PLYFS_CAPPED").is_none() {
        let mut child = std::process::Command::new(std::env::current_exe().expect("the test's path"))
            .args(["--exact", &format!("sim::fuzz::{test}"), "--nocapture"])
            .env("PLYFS_CAPPED", "1")
            .stdout(std::process::Stdio::piped())
            .spawn()
            .expect("start the test again");
        let deadline = Instant::now() + TIME_LIMIT_PER_ROUND * rounds as u32;
        while child.try_wait().expect("wait").is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
        child.kill().expect("kill");
        let output = child.wait_with_output().expect("wait");
        let said = String::from_utf8_lossy(&output.stdout);
        return assert!(output.status.success() && said.contains("1 passed"), "{}: {said}", output.status);
    }
    setrlimit(Resource::Data, Rlimit { current: Some(MEMORY_CAP_BYTES), maximum: Some(MEMORY_CAP_BYTES) })
        .expect("cap");
    let world = lived_in_pool();
    let first = setting("PLYFS_FIRST_SEED").unwrap_or(0);
    let run = |&seed: &u64| {
        let attempt = std::panic::AssertUnwindSafe(|| round(&world.fork(), &mut Rng::with_seed(seed)));
        std::panic::catch_unwind(attempt).unwrap_or_else(|_| panic!("replay with PLYFS_FIRST_SEED={seed}"))
    };
    let opened = (first..first + rounds).filter(run).count() as u64;
    assert!(opened > rounds / 20, "only {opened} forgeries got past the door, so little was tested");
}

/// It has every kind of key, a tree of two levels, and records in its journal.
fn lived_in_pool() -> World {
    let world = World::new(0, &[16 << 20; DISKS]);
    let pool = create_and_open(&world, &CodeRequest::default(), &options());
    let (fs, mut model, mut rng) = (pool.fs(), Model::default(), Rng::with_seed(0));
    pool.set_compression(Some(Level::DEFAULT));
    for call in 0..120 {
        make_call(&fs, &mut model, &mut rng).expect("call");
        if call % 40 == 30 {
            pool.snapshots().take(Some(&[b'1' + call / 40])).expect("snapshot");
        }
    }
    pool.snapshots().edit_schedule(|schedule| schedule.hourly = 2).expect("schedule");
    let symlink = NewNode { target: b"target", ..NewNode::new(Kind::Symlink, 0o777, 0, 0) };
    fs.create(Ino::ROOT, Some(b"symlink"), &symlink).expect("symlink");
    let (orphan, _) = fs.create(Ino::ROOT, None, &NewNode::new(Kind::File, 0, 0, 0)).expect("orphan");
    fs.write(orphan, 0, b"orphan", true).expect("write");
    set_xattr(&fs, Ino::ROOT, b"user.large", &[1; 2 * PAGE_BYTES]).expect("xattr");
    pool.scrub().expect("scrub");
    pool.sync().expect("sync");
    let tail = create(&fs, &mut model, Ino::ROOT, b"tail", Kind::File).expect("create");
    for offset in [0, 9] {
        fs.write(tail, offset, b"journaled", true).and_then(|()| fs.sync()).expect("write");
    }
    drop(pool);
    world.state().restart(true);
    world
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    for _ in 0..rng.u8(1..3) {
        let at = rng.usize(..=bytes.len());
        let end = bytes.len().min(at + 1);
        let extreme =
            [u64::MAX, u64::MAX >> 1, 1 << 61, 1 << 53, 1 << 40, u32::MAX.into(), 1 << 27, 65_535][rng.usize(..8)];
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, rng.u8(..)),
            2 | 3 => drop(bytes.splice(at..end, encode(&extreme))),
            4 => drop(bytes.splice(at..end, [rng.u8(..8)])),
            _ => bytes[at..end].iter_mut().for_each(|byte| *byte ^= 1 << rng.u8(..8)),
        }
    }
}

/// Rewrites the files of that name on every disk.
fn edit_files(world: &World, name: &str, mut edit: impl FnMut(&mut Vec<u8>)) {
    for bay in &mut world.state().bays {
        for (_, node) in bay.image.paths_with(name) {
            let file = bay.image.file(node).expect("a file");
            let mut bytes = file.contents();
            edit(&mut bytes);
            bytes.resize(bytes.len().next_multiple_of(SECTOR_BYTES), 0);
            file.write(0, &bytes);
            file.flush();
        }
    }
}

fn edit_labels(world: &World, mut edit: impl FnMut(Label) -> Vec<u8>) {
    edit_files(world, "label-", |bytes| {
        *bytes = label::seal(FORMAT_VERSION, 0, &edit(Label::from_bytes(bytes).expect("a sound label"))).to_vec()
    });
}

fn use_file(fs: &Fs, dir: Ino, name: &[u8], ino: Ino, rng: &mut Rng) {
    let _ = (fs.lookup(dir, name), fs.paths(ino), fs.read_link(ino), fs.xattr_names(ino), fs.xattr(ino, XATTR));
    let _ = (fs.read(ino, 0, 1 << 20).map(|bytes| bytes.len()), fs.next_hole(ino, 0), fs.next_data(ino, 0));
    let _ = match rng.u8(..8) {
        0 => fs.write(ino, rng.u64(..50_000), &[7; 9000], false),
        1 => fs.set_attributes(ino, &Changes { size: Some(100), permissions: Some(0), ..Changes::default() }).map(drop),
        2 => fs.share_range((ino, 0), (ino, 1 << 20), 1 << 20, true).map(drop),
        3 => fs.rename((dir, name), (Ino::ROOT, b"a"), RenameMode::Replace, None),
        4 => set_xattr(fs, ino, XATTR, b""),
        5 => fs.link(ino, dir, b"link").map(drop),
        _ => fs.unlink(dir, name).or_else(|_| fs.remove_directory(dir, name)),
    };
    fs.forget(ino, 2);
}

/// Does all that a user might, and ignores every error. Returns whether the pool opened.
fn exercise(world: &World, rng: &mut Rng) -> bool {
    const MOST_DIRECTORIES: usize = 20;
    let read_only = rng.u8(..4) == 0;
    let Ok(pool) = open(world, &Options { read_only, force: true, accept_stale: read_only, ..options() }) else {
        return false;
    };
    let (fs, mut directories) = (pool.fs(), vec![Ino::SNAPSHOTS, Ino::ROOT]);
    let upkeep = |steps| {
        for _ in 0..steps {
            pool.watch();
            step_upkeep(&pool);
        }
        pool.status()
    };
    upkeep(3);
    for _ in 0..MOST_DIRECTORIES {
        let Some(dir) = directories.pop() else { break };
        for entry in fs.list(dir, 0, 100).unwrap_or_default() {
            directories.extend((entry.kind == Kind::Directory).then_some(entry.ino));
            use_file(&fs, dir, &entry.name, entry.ino, rng);
        }
        let _ = (fs.create(dir, Some(b"new"), &NewNode::new(Kind::Directory, 0, 0, 0)), fs.parent(dir), fs.usage());
    }
    let (snapshots, name) = (pool.snapshots(), [b'1' + rng.u8(..3)]);
    let _ = (pool.list_snapshots(), snapshots.diff((&name, None), None), snapshots.diff((b"1", Some(&name)), None));
    let _ = match rng.u8(..4) {
        0 => snapshots.restore(&name, &pool_path(b"/")).map(drop),
        1 => snapshots.restore(&name, &pool_path(b"/dir1")).map(drop),
        _ => snapshots.delete(&[&name]),
    };
    let _ = match rng.u8(..5) {
        4 => pool.compress(Level::DEFAULT),
        0 => pool.recode(&CodeRequest { parity: Some(1), ..CodeRequest::default() }).map(drop),
        1 => pool.remove(&World::path(0)).map(drop),
        _ => pool.sync(),
    };
    upkeep(8);
    let _ = pool.close();
    true
}

#[test]
fn forged_labels() {
    capped("forged_labels", |world, rng| {
        let (same, all) = (rng.fork(), rng.bool());
        edit_labels(world, |label| {
            let mut body = label.body();
            if all || label.disk.0 == 0 {
                mutate(&mut body, &mut same.clone());
            }
            body
        });
        exercise(world, rng)
    });
}

#[test]
fn forged_keys_and_values() {
    capped("forged_keys_and_values", |world, rng| {
        let pool = open(world, &options()).expect("open");
        let store = &pool.parts().store;
        let everything = Key::default();
        let entry = |key: &[u8], value: &[u8]| Ok((key.to_vec(), value.to_vec()));
        let mut entries = store.state.read().table.collect(&everything, &everything, usize::MAX, entry).expect("scan");
        // By kind first, or nearly all forgeries would hit the commonest.
        let mut kinds: Vec<u8> = entries.iter().map(|(key, _)| key[0]).collect();
        kinds.dedup();
        let kind = rng.choice(kinds).filter(|_| rng.bool()).unwrap_or(b'F');
        entries.retain(|(key, value)| key[0] == kind && (value.len() < 2000 || kind == b'C'));
        for _ in 0..rng.u8(1..4) {
            let (mut key, mut value) = rng.choice(&entries).cloned().expect("an entry");
            match rng.u8(..8) {
                0 | 1 => mutate(&mut key, rng),
                2 => value = rng.choice(&entries).expect("an entry").1.clone(),
                _ => mutate(&mut value, rng),
            }
            let value = (rng.u8(..10) > 0).then(|| value.into());
            edit_table(store, |table| table.set(key[..].into(), value)).expect("change");
        }
        let _ = store.checkpointer.checkpoint();
        drop(pool);
        exercise(world, rng)
    });
}

#[test]
fn forged_tree_pages() {
    capped("forged_tree_pages", |world, rng| {
        let mut roster = None;
        edit_labels(world, |label| {
            let body = label.body();
            roster = roster.take().filter(|best: &Label| best.roster.rank() > label.roster.rank()).or(Some(label));
            body
        });
        let Label { pool, roster, .. } = roster.expect("a label");
        let mut root = roster.checkpoint.root.expect("a tree");
        assert_eq!(root.height, 1, "the test needs a tree of two levels");
        let same = rng.fork();
        edit_files(world, TREE, |tree| {
            let rng = &mut same.clone();
            let at = if rng.bool() { root.page as usize } else { rng.usize(..tree.len() / PAGE_BYTES) };
            let old = tree[at * PAGE_BYTES..][..PAGE_BYTES].to_vec();
            let used = old.iter().rposition(|&byte| byte != 0).unwrap_or(0).min([8, 300, PAGE_BYTES][rng.usize(..3)]);
            let mut new = old[..=used].to_vec();
            mutate(&mut new, rng);
            new.extend(&old[used + 1..]);
            new.resize(PAGE_BYTES, 0);
            tree[at * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(&new);
            let top = &mut tree[root.page as usize * PAGE_BYTES..][..PAGE_BYTES];
            let old_checksum = checksum(pool.0, &old);
            if let Some(pointer) = (0..PAGE_BYTES - 8).find(|&at| u64_at(top, at) == old_checksum) {
                top[pointer..][..8].copy_from_slice(&checksum(pool.0, &new).to_le_bytes());
            }
            root.checksum = checksum(pool.0, top);
        });
        edit_labels(world, |mut label| {
            std::sync::Arc::make_mut(&mut label.roster).checkpoint.root = Some(root);
            label.body()
        });
        exercise(world, rng)
    });
}

#[test]
fn forged_journal_records() {
    const HEADER_BYTES: usize = 48;
    capped("forged_journal_records", |world, rng| {
        let mut seed = 0;
        edit_labels(world, |label| {
            seed = label.pool.0;
            label.body()
        });
        let same = rng.fork();
        let forge = |journal: &mut Vec<u8>| {
            let rng = &mut same.clone();
            let Some(record) = journal.chunks_mut(SECTOR_BYTES).nth(rng.usize(..2)) else {
                return;
            };
            // The power cut may have brought back the longer records of a journal that was trimmed.
            let Some(body) = record[HEADER_BYTES..].get(..u64_at(record, 32) as usize) else {
                return;
            };
            let mut body = body.to_vec();
            mutate(&mut body, rng);
            let claimed = if rng.u8(..10) == 0 { rng.u64(..) >> rng.u8(..64) } else { body.len() as u64 };
            record[32..48].copy_from_slice([claimed, checksum(seed, &body)].map(u64::to_le_bytes).as_flattened());
            let link = checksum(seed, &record[16..48]);
            record[8..16].copy_from_slice(&link.to_le_bytes());
            record[HEADER_BYTES..][..body.len()].copy_from_slice(&body);
        };
        JOURNALS.iter().for_each(|name| edit_files(world, name, forge));
        exercise(world, rng)
    });
}

#[test]
fn forged_shards_and_file_names() {
    capped("forged_shards_and_file_names", |world, rng| {
        edit_files(world, ".shard", |shard| {
            if rng.u8(..8) == 0 {
                mutate(shard, rng)
            }
        });
        for bay in &mut world.state().bays {
            let (path, node) = rng.choice(bay.image.paths()).expect("a file");
            let (folder, name) = path.rsplit_once('/').expect("a folder");
            let mut name = name.as_bytes().to_vec();
            let at = rng.usize(..name.len());
            name.splice(at..at + rng.usize(..2), std::iter::repeat_n(b"f90-.+"[rng.usize(..6)], rng.usize(..20)));
            let name = String::from_utf8(name).expect("plain letters");
            let _ = (Listed::parse(&name), Bucket::parse(&name));
            bay.image.relink(&[(&format!("{folder}/{name}"), Some(node))]).expect("a folder");
        }
        exercise(world, rng)
    });
}

#[test]
fn a_newer_format_is_refused_untouched() {
    for (version, features) in [(FORMAT_VERSION + 1, 0), (FORMAT_VERSION, 1)] {
        let world = lived_in_pool();
        // One label of one disk is enough, as when an upgrade was cut short.
        let mut first = true;
        edit_files(&world, "label-1", |bytes| {
            if std::mem::take(&mut first) {
                *bytes = label::seal(version, features, b"anything").to_vec();
            }
        });
        let changes = world.state().changes;
        let refusal = open(&world, &options()).err().expect("a refusal").to_string();
        assert!(refusal.contains("newer format") && refusal.contains("/bay/0"), "{refusal}");
        assert_eq!(world.state().changes, changes);
    }
}
