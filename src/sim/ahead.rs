//! Reading ahead: who gets how much, and that no byte is fetched twice.

use super::fixture::Case;
use super::moves::roomy;
use super::run::options;
use super::world::Ailment;
use crate::code::CodeRequest;
use crate::pool::Options;

const READ: usize = 128 << 10;

impl Case {
    /// In symbols of 400 kB.
    fn with_cold_file(len: usize, memory_bytes: u64) -> Case {
        let (mut case, options) =
            (Case::new(8, CodeRequest::default(), 256 << 20), Options { memory_bytes, ..options() });
        case.reopen(&options);
        case.file = case.create("large");
        (0..len).step_by(1 << 20).for_each(|offset| case.write(case.file, offset, 1 << 20));
        case.reopen(&options);
        case
    }

    /// Returns the bytes that came from the disks meanwhile.
    fn read_up_to(&self, end: usize, after_each_read: impl Fn()) -> usize {
        let (start, bytes) = (self.world.state().read_bytes, &self.model.nodes[&self.file].bytes);
        for offset in (0..end).step_by(READ) {
            assert!(*self.pool.fs().read(self.file, offset as u64, READ as u32).unwrap() == bytes[offset..][..READ]);
            after_each_read();
        }
        (self.world.state().read_bytes - start) as usize
    }
}

#[test]
fn readers_who_take_turns_have_each_byte_fetched_once_and_ahead() {
    const PART: usize = 3 << 20;
    let mut case = Case::empty(8, &roomy());
    let file = case.create("large");
    (0..4).for_each(|part| case.write(file, part * PART, PART));
    case.reopen(&roomy());
    let (fs, read_bytes) = (case.pool.fs(), || case.world.state().read_bytes as usize);
    let (start, mut waited) = (read_bytes(), 0);
    for offset in (0..PART).step_by(READ).flat_map(|at| (0..4).map(move |part| part * PART + at)) {
        let before = read_bytes();
        assert!(*fs.read(file, offset as u64, READ as u32).unwrap() == case.model.nodes[&file].bytes[offset..][..READ]);
        waited += usize::from(read_bytes() > before);
        while case.pool.parts().store.prefetcher.fetch_next() {}
    }
    assert!(waited <= 4 * 3, "{waited} reads went to the disks");
    assert!(read_bytes() - start < 4 * PART * 3 / 2, "{} bytes were read", read_bytes() - start);
}

#[test]
fn a_reader_without_one_disk_or_two_has_each_stripe_read_about_once() {
    const LEN: usize = 36 << 20;
    let mut case = Case::with_cold_file(LEN, 128 << 20);
    for (lost, most_bytes) in [(0, LEN / 20 * 21), (1, LEN / 4 * 5)] {
        case.set(lost, Some(Ailment::Gone));
        let read_bytes = case.read_up_to(LEN, || while case.pool.parts().store.prefetcher.fetch_next() {});
        assert!((LEN / 10 * 9..most_bytes).contains(&read_bytes), "{read_bytes} bytes were read without bay {lost}");
        case.reopen(&Options { memory_bytes: 128 << 20, ..options() });
    }
}

#[test]
fn only_a_reader_who_outruns_the_disks_gets_a_wide_window() {
    const READ_BYTES: usize = 24 << 20;
    let mut case = Case::with_cold_file(READ_BYTES + (64 << 20), 512 << 20);
    let fetch_all = |case: &Case| while case.pool.parts().store.prefetcher.fetch_next() {};
    let ahead_of_slow = case.read_up_to(READ_BYTES, || fetch_all(&case)) - READ_BYTES;
    assert!(ahead_of_slow <= 17 << 20, "{ahead_of_slow}");

    case.reopen(&Options { memory_bytes: 512 << 20, ..options() });
    let start = case.world.state().read_bytes as usize;
    case.read_up_to(READ_BYTES, || {});
    fetch_all(&case);
    let ahead_of_fast = case.world.state().read_bytes as usize - start - READ_BYTES;
    assert!(ahead_of_fast >= 64 << 20, "{ahead_of_fast}");
}

#[test]
fn small_files_that_were_written_together_are_fetched_together() {
    let mut case = Case::empty(8, &roomy());
    let files: Vec<_> = (0..400).map(|number| case.create(&number.to_string())).collect();
    files.iter().for_each(|&ino| case.write(ino, 0, 9000));
    case.reopen(&roomy());
    files.iter().for_each(|&ino| drop(case.pool.fs().inode(ino)));
    let mut waited = 0;
    for &ino in &files {
        let before = case.world.state().read_bytes;
        assert!(*case.pool.fs().read(ino, 0, 9000).unwrap() == case.model.nodes[&ino].bytes);
        waited += usize::from(case.world.state().read_bytes > before);
        while case.pool.parts().store.prefetcher.fetch_next() {}
    }
    assert!(waited <= 8, "{waited} reads went to the disks");
}
