//! Random changes, commits, checkpoints and restarts, held against a `BTreeMap`.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use tempfile::TempDir;

use super::{Direction, Key, Meta, Table};
use crate::disk::examine::examine;
use crate::disk::label::{Checkpoint, Roster, RosterEntry, Stamp};
use crate::disk::{Access, Authority, DiskId, DiskSet, Machine, PoolId, decode};

type Model = BTreeMap<Vec<u8>, String>;

/// Plain entries have the tags below this, and blobs have this one.
const BLOB: u8 = 3;
const NUMBERS: u64 = 600;
/// Far less than the tree, so that pages come from the disk.
const CACHE_BYTES: usize = 512 << 10;

/// Opens the metadata on one disk, from its label if it has one.
fn open(dir: &TempDir) -> (Meta, Table) {
    let (host, pool, id) = (Machine::shared(), PoolId(1), DiskId(0));
    let found = examine(&*host, dir.path()).unwrap();
    let blank = || Roster {
        stamp: Stamp::default(),
        settled: Stamp::default(),
        ancestors: Vec::new(),
        parity: 0,
        next_disk: 1,
        entries: vec![RosterEntry::new(id, found.dir.site(), 0)],
        keepers: [id].into(),
        checkpoint: Checkpoint::default(),
        voters: [id].into_iter().collect(),
    };
    let roster = found.pool_disk().map_or_else(blank, |disk| Arc::unwrap_or_clone(disk.label.clone().unwrap().roster));
    let disks = Arc::new(DiskSet::new(&host, pool, roster, Access::ReadWrite, Authority::Votes));
    disks.all()[0].attach(pool, &found);
    disks.claim().unwrap();
    disks.all()[0].files().unwrap().prepare_metadata().unwrap();
    let (meta, table) = Meta::open(disks, CACHE_BYTES, &mut |_| Ok(())).unwrap();
    assert!(!meta.is_cut_short);
    meta.flush().unwrap();
    (meta, table)
}

/// Most are long, so that a few hundred make a tree of three levels.
fn key(tag: u8, number: u64) -> Key {
    Key::new(tag).number(number).bytes(&vec![0xff; if number.is_multiple_of(8) { 0 } else { 500 }])
}

/// Puts or deletes a run of neighbouring keys, or one blob.
fn change(rng: &mut Rng, table: &mut Table, model: &mut Model, is_put: bool) {
    let (tag, first, longest_run) = (rng.u8(..=BLOB), rng.u64(..NUMBERS), 1 << rng.u8(..10));
    let run = (first..NUMBERS).take(rng.usize(1..=longest_run));
    let keys = if tag == BLOB { vec![key(BLOB, first % 4 * 8)] } else { run.map(|number| key(tag, number)).collect() };
    for key in keys {
        let value = format!("{:010}", rng.u32(..)).repeat(rng.usize(..if tag == BLOB { 2000 } else { 300 }));
        match (tag, is_put) {
            (BLOB, true) => table.put_blob(&key, value.as_bytes()).unwrap(),
            (BLOB, false) => table.delete_blob(&key).unwrap(),
            (_, true) => table.put(key.clone(), &value),
            (_, false) => table.delete(key.clone()),
        }
        let _ = if is_put { model.insert(key.to_vec(), value) } else { model.remove(&*key) };
    }
}

fn check_scan(table: &Table, model: &Model, prefix: &Key, from: &Key, direction: Direction, limit: usize) {
    let expected: Vec<_> = match direction {
        Direction::Forward => model.range(from.to_vec()..).collect(),
        Direction::Backward => model.range(..=from.to_vec()).rev().collect(),
    };
    let mut expected = expected.into_iter().take_while(|(key, _)| key.starts_with(prefix)).take(limit);
    let mut visited = 0;
    let visit = |key: &[u8], value: &[u8]| {
        let next = expected.next().map(|(key, value)| (&key[..], &value[..]));
        assert!(next == Some((key, decode(value, "value")?)), "a scan {direction:?} met a wrong entry");
        visited += 1;
        Ok(visited < limit)
    };
    table.scan(prefix, from, direction, visit).unwrap();
    assert!(expected.next().is_none(), "a scan {direction:?} ended early");
}

/// Compares all blobs, and gets and short scans from a few keys.
fn check(rng: &mut Rng, table: &Table, model: &Model) {
    for blob in (0..4).map(|number| key(BLOB, number * 8)) {
        assert!(table.blob(&blob, usize::MAX).unwrap() == model.get(&*blob).map_or("", |blob| blob).as_bytes());
    }
    for direction in [Direction::Forward, Direction::Backward].repeat(3) {
        let from = key(rng.u8(..BLOB), rng.u64(..NUMBERS));
        assert!(table.get::<String>(&from, "value").unwrap().as_ref() == model.get(&*from), "a get differs");
        let prefix = Key::from(&from[..rng.usize(1..=from.len().min(3))]);
        // The second jumps over the deleted keys that the first has met.
        (0..2).for_each(|_| check_scan(table, model, &prefix, &from, direction, rng.usize(1..40)));
    }
}

#[test]
fn the_table_agrees_with_a_btree_map() {
    let (mut tallest, mut reopened_frozen) = (0, false);
    for seed in 0..3 {
        let (rng, dir) = (&mut Rng::with_seed(seed), TempDir::new().unwrap());
        let (mut meta, mut table) = open(&dir);
        let (mut model, mut committed) = (Model::new(), Model::new());
        for step in 0..300 {
            println!("seed {seed}, step {step}");
            match (rng.u8(..16), table.frozen()) {
                (0..=1, Some(frozen)) => {
                    meta.checkpoint(&frozen, |_| panic!("a page is lost"), |finish| finish(&mut table)).unwrap();
                    let root = meta.disks.roster(|roster| roster.checkpoint.root);
                    tallest = tallest.max(root.map_or(0, |root| root.height + 1));
                }
                (choice @ 0..=4, frozen) => {
                    meta.stage(&mut table, Vec::new());
                    if choice <= 2 && frozen.is_none() {
                        meta.freeze(&mut table);
                    }
                    meta.flush().unwrap();
                    committed = model.clone();
                }
                (5, _) => {
                    meta.disks.release();
                    ((meta, table), model) = (open(&dir), committed.clone());
                    reopened_frozen |= table.frozen().is_some();
                    for tag in 0..BLOB {
                        check_scan(&table, &model, &Key::new(tag), &Key::new(tag), Direction::Forward, usize::MAX);
                    }
                }
                (choice, _) => {
                    let before = (choice <= 7).then(|| model.clone());
                    for _ in 0..rng.usize(1..6) {
                        // The tree grows, then shrinks.
                        let is_put = rng.u8(..10) < if step < 150 { 8 } else { 1 };
                        change(rng, &mut table, &mut model, is_put);
                    }
                    if let Some(before) = before {
                        table.roll_back();
                        model = before;
                    }
                    table.keep();
                }
            }
            check(rng, &table, &model);
        }
        meta.disks.release();
    }
    assert!(tallest >= 3 && reopened_frozen, "the steps never came to the hard cases");
}
