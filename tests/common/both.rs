//! Running one test on a healthy pool, and on one with two disks missing.

use super::pool::Pool;

/// For each `fn name(&mut Pool)`, makes the tests `healthy::name` and `two_missing::name`.
#[macro_export]
macro_rules! on_both_pools {
    ($($test:ident),+ $(,)?) => {
        mod healthy {
            $(#[test]
            fn $test() {
                $crate::common::both::run(&[], super::$test);
            })+
        }
        mod two_missing {
            $(#[test]
            fn $test() {
                $crate::common::both::run(&[1, 6], super::$test);
            })+
        }
    };
}

pub fn run(missing: &[usize], test: fn(&mut Pool)) {
    run_on(missing, test, |_| ());
}

fn run_on(missing: &[usize], test: fn(&mut Pool), prepare: fn(&Pool)) {
    let mut pool = Pool::blank(8);
    pool.create(&[]);
    missing.iter().for_each(|&disk| pool.pull(disk));
    pool.mount();
    prepare(&pool);
    test(&mut pool);
    let status = pool.status();
    let state = if missing.is_empty() { "healthy" } else { "degraded" };
    assert_eq!(status["state"], state, "{status:#}");
    assert_eq!(status["can_lose"], 2 - missing.len(), "{status:#}");
    pool.unmount();
}

/// Runs a test with `chattr +c` on the root, which lasts through its mounts.
pub fn run_compressed(test: fn(&mut Pool)) {
    run_on(&[], test, |pool| {
        let root = std::fs::File::open(&pool.mnt).unwrap();
        rustix::fs::ioctl_setflags(root, rustix::fs::IFlags::COMPRESSED).unwrap();
    });
}
