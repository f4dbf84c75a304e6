//! What compressed stripes must do beyond holding their bytes.

use super::calls::{noise, punch};
use super::fixture::{Case, edit_table, evacuate, first_stripes};
use super::run::{open, options};
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::{Flags, Ino};
use crate::meta::Key;
use crate::pool::Options;
use crate::pool::status::PoolState;
use crate::stripe::{Level, decompressed_bytes};

const RUN: usize = 128 << 10;

/// It shrinks to a half.
fn text(seed: u64, len: usize) -> Vec<u8> {
    noise(seed, len).into_iter().map(|byte| b'a' + byte % 16).collect()
}

impl Case {
    fn compressing() -> Case {
        Case::compressing_on(256 << 20)
    }

    /// With the least memory that a mount takes.
    fn compressing_on(disk_bytes: u64) -> Case {
        let Case { world, pool, file, model } = Case::new(4, CodeRequest::default(), disk_bytes);
        pool.close().unwrap();
        let pool = open(&world, &Options { memory_bytes: 64 << 20, compress: Some(Level::DEFAULT), ..options() });
        Case { pool: pool.unwrap(), world, file, model }
    }

    /// Those of the file that it starts with are left out.
    fn stored_bytes(&self) -> u64 {
        self.pool.sync().unwrap();
        let state = self.pool.parts().store.state.read();
        state.totals().live_bytes + state.totals().dead_bytes - 500_000
    }
}

#[test]
fn a_small_read_decompresses_one_run_and_moves_decompress_nothing() {
    let mut case = Case::compressing();
    let large = case.put("large", &text(1, 10 * RUN + 77));
    (0..300).for_each(|index| _ = case.put(&index.to_string(), &text(index, 3000)));
    let stored = case.stored_bytes();
    for page in [0, 31, 32, 200] {
        let before = decompressed_bytes();
        case.pool.fs().read(large, page * 4096, 4096).unwrap();
        assert!(decompressed_bytes() - before <= RUN);
    }
    let before = decompressed_bytes();
    evacuate(&case.pool, &first_stripes(&case.pool, 100));
    case.wipe(1);
    case.pool.recode(&CodeRequest { parity: Some(2), ..CodeRequest::default() }).unwrap();
    case.pool.scrub().unwrap();
    assert_eq!(case.work().state, PoolState::Healthy);
    assert_eq!((decompressed_bytes(), case.stored_bytes()), (before, stored));
    assert!(before > 0 && stored < 1_200_000, "{before} {stored}");
    case.assert_whole();
}

#[test]
fn the_overwritten_part_of_a_run_gives_its_room_back() {
    let mut case = Case::compressing();
    let file = case.put("text", &text(1, 8 * RUN));
    let whole = case.stored_bytes();
    (0..8).for_each(|run| case.overwrite(file, run * RUN + 4096, &[0; RUN - 4096]));
    case.pool.sync().unwrap();
    case.work();
    assert!(case.stored_bytes() < whole / 20, "{} of {whole}", case.stored_bytes());
    case.assert_whole();
}

#[test]
fn compressing_what_is_stored_keeps_it_shared_and_heeds_the_flag() {
    let mut case = Case::new(4, CodeRequest::default(), 256 << 20);
    let (fs, bytes) = (case.pool.fs(), text(1, 8 * RUN));
    let (file, copy, excluded) = (case.put("text", &bytes), case.put("copy", b""), case.put("m", &bytes));
    fs.share_range((file, 5), (copy, 0), u64::MAX >> 20, true).unwrap();
    case.model.write(copy, 0, &bytes[5..]);
    fs.set_flags(excluded, Flags::NO_COMPRESS).unwrap();
    case.pool.snapshots().take(None).unwrap();
    case.model.take_snapshot();
    case.pool.compress(Level::DEFAULT).unwrap();
    let status = case.work();
    assert_eq!((status.space.uncompressed_bytes, status.jobs.len()), (500_000 + 16 * RUN as u64, 0));
    assert!((12 * RUN..13 * RUN).contains(&(case.stored_bytes() as usize)), "{}", case.stored_bytes());
    case.assert_whole();
}

#[test]
fn a_bad_run_fails_for_its_own_bytes_alone() {
    let mut case = Case::compressing();
    let bytes = text(1, 4 * RUN);
    let file = case.put("text", &bytes);
    case.pool.sync().unwrap();
    let store = &case.pool.parts().store;
    let key = store.state.read().table.keys(&Key::new(b'B'), 1).unwrap().remove(0);
    // The seam between the second run and the third moves, so neither is a frame.
    let (start, mut sizes): (u32, Vec<(u32, u32)>) = store.state.read().table.get(&key, "").unwrap().unwrap();
    (sizes[1].1, sizes[2].1) = (sizes[1].1 - 9, sizes[2].1 + 9);
    edit_table(store, |table| table.put(key, &(start, sizes))).unwrap();
    for (run, expected) in bytes.chunks(RUN).enumerate() {
        let read = case.pool.fs().read(file, (run * RUN) as u64, RUN as u32).map(|read| *read == *expected);
        assert_eq!(read, if run % 3 == 0 { Ok(true) } else { Err(Fault::BadRun.into()) });
    }
}

#[test]
fn cleaning_expands_nothing_though_the_rest_of_a_run_fails_the_sample() {
    let (mut case, picture) = (Case::compressing(), noise(1, 4000));
    for index in 0..100 {
        case.put(&format!("picture {index}"), &picture);
        case.put(&index.to_string(), &[b'x'; 2800]);
    }
    let before = case.stored_bytes();
    (0..100).for_each(|index| case.pool.fs().unlink(Ino::ROOT, index.to_string().as_bytes()).unwrap());
    case.pool.sync().unwrap();
    evacuate(&case.pool, &first_stripes(&case.pool, 100));
    assert!(case.stored_bytes() <= before && before < 100_000, "{} after {before}", case.stored_bytes());
}

/// Writes one piece after another until the pool refuses, and returns how many it took.
fn fill(case: &Case, file: Ino, piece: impl Fn(u64) -> Vec<u8>) -> u64 {
    let fs = case.pool.fs();
    let refused = |&index: &u64| {
        let _ = case.pool.parts().store.sealer.seal_next();
        let written = fs.write(file, index * RUN as u64, &piece(index), true);
        written.inspect_err(|&error| assert_eq!(error, Fault::NoSpace.into())).is_err()
    };
    (0..).find(refused).unwrap()
}

#[test]
fn a_full_pool_offers_what_holes_in_runs_truly_free_and_gives_it_to_a_writer() {
    for (hole, frees) in [(RUN / 4..RUN, false), (0..RUN / 8, true)] {
        let mut case = Case::compressing_on(32 << 20);
        let (file, film) = (case.put("image", b""), case.put("film", b""));
        let runs = fill(&case, file, |seed| [noise(seed, RUN / 4), vec![0; RUN / 4 * 3]].concat());
        let fs = case.pool.fs();
        for run in 0..runs {
            punch(&fs, file, run * RUN as u64 + hole.start as u64, hole.len() as u64).unwrap();
        }
        case.pool.sync().unwrap();
        let offered = fs.usage().unwrap().available_bytes;
        let taken = fill(&case, film, |seed| noise(seed, RUN));
        assert!((taken + 2) * RUN as u64 > offered, "{taken} runs of {offered} bytes");
        assert_eq!(taken > runs / 12, frees, "{taken} after {runs}");
    }
}

#[test]
fn few_inodes_hold_more_with_compression_than_without() {
    let taken = [None, Some(Level::DEFAULT)].map(|level| {
        let mut case = Case::plain(4);
        case.limit_inodes(70);
        case.work();
        case.pool.set_compression(level);
        let file = case.put("text", b"");
        fill(&case, file, |seed| text(seed, RUN))
    });
    assert!(taken[1] > taken[0] && taken[0] > 10, "{taken:?}");
}

#[test]
fn cleaning_at_a_weaker_level_expands_nothing() {
    let mut case = Case::compressing();
    (0..90).for_each(|index| _ = case.put(&index.to_string(), &text(index, 20_000)));
    let before = case.stored_bytes();
    // It has no entropy coder, so it cannot shrink this text at all.
    case.pool.set_compression(Level::new(-1));
    for index in (0..90).step_by(3) {
        case.pool.fs().unlink(Ino::ROOT, index.to_string().as_bytes()).unwrap();
    }
    case.pool.sync().unwrap();
    let mut compressed = first_stripes(&case.pool, 100);
    compressed.retain(|stripe| stripe.compressed.is_some());
    evacuate(&case.pool, &compressed);
    assert!(case.stored_bytes() < before / 10 * 7, "{} after {before}", case.stored_bytes());
}

#[test]
fn a_file_that_does_not_shrink_shares_no_run_with_its_neighbours() {
    let mut case = Case::compressing();
    case.put("before", &text(1, 50_000));
    let file = case.put("picture", &noise(1, 20_000));
    case.put("after", &text(2, 50_000));
    case.pool.sync().unwrap();
    let before = decompressed_bytes();
    assert_eq!(case.pool.fs().read(file, 0, 20_000).unwrap().len(), 20_000);
    assert_eq!(decompressed_bytes(), before);
    case.assert_whole();
}

#[test]
fn on_few_inodes_the_room_of_holes_in_runs_comes_back() {
    let mut case = Case::compressing_on(64 << 20);
    case.limit_inodes(30);
    case.work();
    let (file, film) = (case.put("image", b""), case.put("film", b""));
    let runs = fill(&case, file, |seed| text(seed, RUN));
    let fs = case.pool.fs();
    for run in 0..runs {
        punch(&fs, file, (4 * run + 1) * RUN as u64 / 4, RUN as u64 / 2).unwrap();
    }
    case.work();
    let taken = fill(&case, film, |seed| text(seed, RUN));
    assert!(taken > runs / 4, "{taken} after {runs}");
}
