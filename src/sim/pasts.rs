//! Snapshots of trees that change in every way, held against what a walk of the tree found at the time.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::calls::pool_path;
use super::fixture::{Case, evacuate, first_stripes};
use super::run::{create_and_open, options};
use super::seeds::{Reached, check_seeds};
use super::snapshots::assert_nothing_left;
use super::trees::{Found, Path, Tree, change, is_within, name_in, remove_all, walk};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::{Fate, Ino, Kind, MAX_SNAPSHOTS, NewNode, RenameMode, SnapshotError};
use crate::pool::{Options, Pool};
use crate::stripe::Level;

fn diff(pool: &Pool, from: &[u8], to: Option<&[u8]>) -> Vec<crate::fs::Difference> {
    let (mut all, mut place) = (Vec::new(), None);
    loop {
        let (found, next) = pool.snapshots().diff((from, to), place).unwrap();
        all.extend(found);
        let Some(next) = next else { return all };
        place = Some(next);
    }
}

fn check_diff(pool: &Pool, (from, old): (&[u8], &Tree), to: Option<&[u8]>, new: &Tree) {
    let lines = diff(pool, from, to);
    let names =
        |tree: &Tree| tree.iter().map(|(path, it)| (it.dir, name_in(path).to_vec(), it.ino)).collect::<BTreeSet<_>>();
    let only_in = |tree: &Tree, other: BTreeSet<_>| -> BTreeSet<Path> {
        let lacking = tree.iter().filter(|(path, it)| !other.contains(&(it.dir, name_in(path).to_vec(), it.ino)));
        lacking.map(|(path, _)| path.clone()).collect()
    };
    let with = |fate| lines.iter().filter(move |line| line.fate == fate).map(|line| line.path.clone());
    let gone = with(Fate::Removed).chain(lines.iter().filter_map(|line| line.from.clone()));
    assert_eq!(gone.collect::<BTreeSet<_>>(), only_in(old, names(new)));
    assert_eq!(with(Fate::Added).chain(with(Fate::Renamed)).collect::<BTreeSet<_>>(), only_in(new, names(old)));
    let told: BTreeSet<_> = with(Fate::Changed).chain(with(Fate::Added)).collect();
    for (path, Found { ino, node, .. }) in new {
        assert!(old.values().all(|it| it.ino != *ino || it.node == *node) || told.contains(path), "{path:?}");
    }
}

/// Returns what was there before, if the path could be restored.
fn check_restore(pool: &Pool, (name, old): (&[u8], &Tree), path: &[u8], before: &Tree) -> Option<Path> {
    let kept = match pool.snapshots().restore(name, &pool_path(path)) {
        Err(SnapshotError::InTheWay(_)) => return None,
        restored => restored.unwrap().before.name,
    };
    let after = walk(&pool.fs(), Ino::ROOT);
    let inside = |tree: &Tree| {
        let all = tree.iter().filter(|(other, _)| is_within(other, path));
        let first_name = |ino| all.clone().find(|(_, it)| it.ino == ino).unwrap().0.clone();
        all.clone().map(|(path, it)| (path.clone(), first_name(it.ino), it.node.clone())).collect::<Vec<_>>()
    };
    assert_eq!(inside(&after), inside(old));
    for other in before.keys().chain(after.keys()).filter(|other| !is_within(other, path)) {
        let is_new_parent = is_within(path, other) && !before.contains_key(other);
        let [old, new] = [before, &after].map(|tree| tree.get(other).map(|it| (it.dir, it.ino, &it.node)));
        assert!(is_new_parent || old == new, "{other:?} lies outside {path:?}");
    }
    assert!(path != b"/" || diff(pool, name, None).is_empty());
    Some(kept)
}

fn used_bytes(pool: &Pool) -> u64 {
    pool.sync().unwrap();
    pool.status().space.used_bytes
}

fn live_through(seed: u64) {
    let (mut rng, world) = (Rng::with_seed(seed), World::new(seed, &[32 << 20; 4]));
    let options = Options { compress: Level::new(1).filter(|_| seed % 2 == 1), ..options() };
    let pool = create_and_open(&world, &CodeRequest::default(), &options);
    let (fs, snapshots, store) = (pool.fs(), pool.snapshots(), &pool.parts().store);
    let mut pasts: Vec<(Path, Tree)> = Vec::new();
    let check_delete = |name: &[u8]| {
        let (before, unique) = (used_bytes(&pool), snapshots.unique_bytes(&snapshots.named(name).unwrap()).unwrap());
        snapshots.delete(&[name]).unwrap();
        // A stripe counts a byte while anything of it is live.
        assert!((before - used_bytes(&pool)).abs_diff(unique) <= 8 * (seed % 2), "{unique}");
    };
    for _ in 0..400 {
        let (tree, index) = (walk(&fs, Ino::ROOT), rng.usize(..pasts.len().max(1)));
        match (rng.u8(..60), pasts.get(index)) {
            (0..=3, _) => pasts.push((snapshots.take(None).unwrap().name, tree)),
            (4, Some(_)) => snapshots.delete(&[&pasts.remove(index).0]).unwrap(),
            (5 | 6, Some(_)) => check_delete(&pasts.remove(index).0),
            (7..=9, Some((name, old))) => {
                let path = rng.choice(old.keys()).filter(|_| rng.u8(..4) > 0).map_or(&b"/"[..], |path| path);
                pasts.extend(check_restore(&pool, (name, old), path, &tree).map(|kept| (kept, tree)));
            }
            (10, Some((name, old))) => check_diff(&pool, (name, old), None, &tree),
            (11, Some((name, old))) => {
                let (to, new) = rng.choice(&pasts).unwrap();
                check_diff(&pool, (name, old), Some(to), new);
            }
            (12..=15, Some((name, old))) => assert_eq!(&walk(&fs, snapshots.named(name).unwrap().root()), old),
            (16, _) => {
                let before = used_bytes(&pool);
                let stripes = first_stripes(&pool, 100);
                evacuate(&pool, &stripes);
                assert!(stripes.iter().all(|stripe| store.state.read().stripe(stripe.id).unwrap().is_none()));
                assert!(seed % 2 == 1 || used_bytes(&pool) == before, "moving must keep shared bytes shared");
            }
            (17, _) => drop(pool.parts().upkeep.chores.step()),
            _ => change(&fs, &tree, &mut rng),
        }
    }
    let (before, held) = (used_bytes(&pool), pool.status().snapshots.held_bytes);
    for (name, old) in pasts {
        assert_eq!(walk(&fs, snapshots.named(&name).unwrap().root()), old);
        snapshots.delete(&[&name]).unwrap();
    }
    assert!((before - used_bytes(&pool)).abs_diff(held) <= 8 * (seed % 2));
    remove_all(&fs);
    assert_eq!((used_bytes(&pool), fs.usage().unwrap().inodes), (0, 1));
    assert_nothing_left(&pool, seed);
}

#[test]
fn snapshots_read_compare_restore_and_free_as_a_walk_says() {
    check_seeds("PLYFS_PASTS", 16, &[], |seed| {
        live_through(seed);
        Reached::new()
    });
}

#[test]
fn the_schedule_takes_only_after_a_change_and_thins_only_its_own() {
    let case = Case::plain(4);
    let snapshots = case.pool.snapshots();
    let pass_an_hour = || {
        case.world.pass_time(3600);
        case.pool.parts().upkeep.snapshots.step();
        snapshots.list().unwrap().iter().map(|snapshot| snapshot.is_scheduled).collect::<Vec<_>>()
    };
    snapshots.take(Some(b"2020-01-01T00.00.00Z")).unwrap();
    snapshots.edit_schedule(|schedule| schedule.hourly = 2).unwrap();
    assert_eq!(pass_an_hour(), [false, true]);
    case.pool.sync().unwrap();
    case.work();
    let before = case.world.state().io_count;
    (0..50).for_each(|_| assert_eq!(pass_an_hour(), [false, true]));
    assert_eq!(case.world.state().io_count, before, "it woke a disk");
    for byte in 0..5 {
        case.pool.fs().write(case.file, 0, &[byte], true).unwrap();
        assert_eq!(pass_an_hour(), [false, true, true]);
    }
    let first_byte = |snapshot: &crate::fs::Snapshot| case.pool.fs().read(case.file.seen_in(Some(snapshot.id)), 0, 1);
    assert!(snapshots.list().unwrap()[1..].iter().map(|it| first_byte(it).unwrap()[0]).eq([3, 4]));
}

#[test]
fn one_past_the_limit_is_refused_until_another_goes() {
    let case = Case::plain(3);
    let snapshots = case.pool.snapshots();
    (0..MAX_SNAPSHOTS).for_each(|index| drop(snapshots.take(Some(index.to_string().as_bytes())).unwrap()));
    assert_eq!(snapshots.take(None), Err(SnapshotError::TooMany));
    assert_eq!(snapshots.restore(b"7", &pool_path(b"/")).map(drop), Err(SnapshotError::TooMany));
    snapshots.delete(&[b"7"]).unwrap();
    snapshots.take(None).unwrap();
    assert_eq!(case.pool.fs().list(Ino::SNAPSHOTS, 0, usize::MAX).unwrap().len(), MAX_SNAPSHOTS);
}

#[test]
fn damage_names_each_snapshot_that_has_it() {
    let case = Case::plain(4);
    let (fs, snapshots) = (case.pool.fs(), case.pool.snapshots());
    snapshots.take(Some(b"one")).unwrap();
    fs.rename((Ino::ROOT, b"file"), (Ino::ROOT, b"moved"), RenameMode::Replace, None).unwrap();
    snapshots.take(Some(b"two")).unwrap();
    case.pool.sync().unwrap();
    (0..2).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    case.pool.scrub().unwrap();
    assert_eq!(case.work().damaged_files, ["/.snapshots/one/file", "/.snapshots/two/moved", "/moved"]);
    fs.unlink(Ino::ROOT, b"moved").unwrap();
    snapshots.take(Some(b"three")).unwrap();
    snapshots.delete(&[b"two"]).unwrap();
    assert_eq!(case.work().damaged_files, ["/.snapshots/one/file"]);
    snapshots.delete(&[b"one"]).unwrap();
    case.pool.sync().unwrap();
    let status = case.work();
    assert_eq!(status.state, crate::pool::status::PoolState::Healthy, "{status:?}");
    case.set(0, Some(Ailment::Gone));
    assert_eq!(case.pool.status().space.used_bytes, 0, "it was deleted before the last snapshot");
}

#[test]
fn deleting_files_on_a_full_pool_leaves_the_room_to_delete_the_snapshot() {
    let case = Case::new(4, CodeRequest::default(), 5 << 20);
    let (fs, new, mut names) = (case.pool.fs(), NewNode::new(Kind::File, 0, 0, 0), Vec::new());
    while let name = format!("{:0200}", names.len()).into_bytes()
        && let Ok((file, _)) = fs.create(Ino::ROOT, Some(&name), &new)
    {
        fs.forget(file, 1);
        names.push(name);
    }
    names.drain(..200).for_each(|name| fs.unlink(Ino::ROOT, &name).unwrap());
    case.pool.snapshots().take(Some(b"all")).unwrap();
    let refused = names.iter().position(|name| {
        case.pool.parts().upkeep.chores.step();
        fs.unlink(Ino::ROOT, name).inspect_err(|&error| assert_eq!(error, Fault::NoSpace.into())).is_err()
    });
    case.pool.snapshots().delete(&[b"all"]).unwrap();
    names[refused.expect("their old values cannot all fit")..]
        .iter()
        .for_each(|name| fs.unlink(Ino::ROOT, name).unwrap());
    case.pool.sync().unwrap();
    assert!(fs.usage().unwrap().available_bytes > 5 << 20);
    case.assert_whole();
}
