//! What takes many bytes or calls. The long run takes all of `/usr/include` and a file of 4.5 GiB.

use std::os::unix::fs::MetadataExt;

use crate::common::command::{Run, program};
use crate::common::pool::Pool;
use crate::common::sys::errno;
use crate::common::tree::Tree;
use crate::common::wait::seconds;
use crate::common::{MIB, data, long_run};

#[test]
fn a_source_tree_and_a_large_file_outlive_four_disks() {
    let (source, len) = match long_run() {
        true => ("/usr/include", 4608 * MIB + 1),
        false => (concat!(env!("CARGO_MANIFEST_DIR"), "/src"), 100 * MIB + 1),
    };
    let limit = seconds(if long_run() { 3600 } else { 180 });
    let mut pool = Pool::mounted(8);
    pool.allow(limit);
    data::write_file(&pool.outside("large"), 1, len);
    let mut copy = program("cp", ["-a"]);
    copy.arg(source).arg(pool.outside("large")).arg(&pool.mnt).start().finish(limit).ok();
    std::fs::remove_file(pool.outside("large")).unwrap();
    let source = std::path::Path::new(source);
    let tree = Tree::read(source);
    let check = |pool: &Pool| {
        tree.check(&pool.path(source.file_name().unwrap()));
        data::check_file(&pool.path("large"), 1, len);
    };
    pool.disks.reverse();
    pool.remount();
    check(&pool);

    pool.wipe(0);
    pool.wipe(3);
    pool.wait_for("the rebuild to start", seconds(10), |status| {
        let mut disks = status["disks"].as_array().unwrap().iter();
        disks.any(|disk| disk["repair_written_bytes"] != 0)
    });
    pool.wait_for("health", limit, |status| status["state"] == "healthy");
    pool.unmount();
    pool.pull(1);
    pool.pull(7);
    pool.mount();
    check(&pool);
}

#[test]
fn a_file_takes_65_000_links() {
    let mut pool = Pool::mounted(3);
    let file = pool.path("file");
    std::fs::write(&file, "").unwrap();
    let link = |number: u32| std::fs::hard_link(&file, pool.path(number.to_string()));
    (1..65_000).for_each(|number| link(number).unwrap());
    assert_eq!(errno(link(65_000)), rustix::io::Errno::MLINK);
    pool.remount();
    assert_eq!(file.metadata().unwrap().nlink(), 65_000);
}
