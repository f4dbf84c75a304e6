//! The stored pool of format 1 becomes one of the present format, whenever the power fails.

use std::path::Path;

use super::fixture::{first_stripes, idle};
use super::model::Model;
use super::moves::cut_at_every_step;
use super::run::{open, options};
use super::world::World;
use crate::disk::label::{FORMAT_VERSION, Label};
use crate::fs::{Fs, Ino, Kind};
use crate::pool::{Options, Pool};

const DISKS: usize = 5;

fn copy_in(world: &World, bay: usize, from: &Path, to: &str) {
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let path = format!("{to}/{}", entry.file_name().to_str().unwrap());
        let mut state = world.state();
        let image = &mut state.bays[bay].image;
        let node = image.plant(&path, entry.path().is_dir());
        if let Ok(file) = image.file(node) {
            file.write(0, &std::fs::read(entry.path()).unwrap());
        } else {
            drop(state);
            copy_in(world, bay, &entry.path(), &path);
        }
    }
}

fn stored_pool() -> World {
    let world = World::new(0, &[64 << 20; DISKS]);
    for bay in 0..DISKS {
        copy_in(&world, bay, &Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/stored/v1/disk{bay}")), ".");
        world.state().bays[bay].image.write_back();
    }
    world
}

fn contents(fs: &Fs) -> Model {
    let bytes = |ino: Ino| match fs.inode(ino)?.kind {
        Kind::File => Ok(fs.read(ino, 0, 1 << 20)?.to_vec()),
        _ => Ok(Vec::new()),
    };
    Model::read(fs, bytes).unwrap()
}

fn versions(world: &World) -> Vec<u64> {
    let version = |bay: &mut super::world::Bay| {
        let labels = ["label-0", "label-1"].map(|name| {
            let file = bay.image.file(bay.image.node(name).unwrap()).unwrap();
            Label::from_bytes(&file.contents()).map_or(0, |label| label.version)
        });
        labels[0].max(labels[1])
    };
    world.state().bays.iter_mut().map(version).collect()
}

#[test]
fn a_pool_of_format_1_survives_a_power_cut_at_every_step_of_its_first_mount() {
    let stored = stored_pool();
    let read_only = Options { read_only: true, ..options() };
    let expected = contents(&open(&stored, &read_only).unwrap().fs());
    assert!(expected.names.len() > 10 && versions(&stored) == [1; DISKS] && stored.state().changes == 0);
    for io in 1.. {
        let world = stored.fork();
        world.stop_after(io);
        world.state().rng.seed(io);
        let _ = open(&world, &options()).map(|pool| pool.close());
        let was_cut = world.state().has_stopped();
        world.state().restart(true);
        assert!(contents(&open(&world, &read_only).unwrap().fs()) == expected, "after {io} steps");
        assert!(contents(&open(&world, &options()).unwrap().fs()) == expected, "after {io} steps");
        assert_eq!(versions(&world), [FORMAT_VERSION; DISKS]);
        if !was_cut {
            return assert!(io > 100);
        }
    }
}

#[test]
fn its_small_stripes_are_rewritten_on_request_whenever_the_power_fails() {
    let (world, roomy) = (stored_pool(), Options { memory_bytes: 64 << 20, ..options() });
    let count = |pool: &Pool| first_stripes(pool, 99).len();
    let pool = open(&world, &roomy).unwrap();
    let (expected, before) = (contents(&pool.fs()), count(&pool));
    pool.upgrade().unwrap();
    pool.close().unwrap();
    world.state().restart(true);
    cut_at_every_step(&world, &roomy, idle, |world, pool| {
        assert!(contents(&pool.fs()) == expected);
        idle(world, pool);
        assert!(contents(&pool.fs()) == expected && pool.status().jobs.is_empty());
        assert!(before > 1 && count(pool) == 1, "{before} stripes became {}", count(pool));
    });
}
