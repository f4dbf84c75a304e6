//! `plyfs demo`: the life of a pool in half a minute, on a real mount.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use super::create;
use super::status::report::{headline, print_headline};
use crate::cli::access::Mounted;
use crate::cli::output::{self, format_size, say};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::code::CodeRequest;
use crate::mount::point::{self, IfBusy};
use crate::mount::takeover;
use crate::pool::Pool;
use crate::pool::status::{PoolState, Status};
use crate::text::show;

const DISKS: usize = 8;
const SMALL_FILES: u64 = 100;
const LARGE_FILES: u64 = 4;
const LARGE_FILE_BYTES: usize = 32 << 20;
const REBUILD_LIMIT: Duration = Duration::from_secs(300);

type Step<T = ()> = Result<T, Failure>;

pub fn run() -> Outcome {
    takeover::check_fuse()?;
    let demo = Demo::new()?;
    say!("1. Create a pool over {DISKS} directories in {}, as if each were a disk.", show(demo.home.path()));
    let code = Pool::create(&demo.disks, &[], &CodeRequest::default())?.code;
    create::print_code(&code);

    say!("\n2. Mount it and write some files.");
    demo.while_mounted(|| demo.write_files())?;

    say!("\n3. Pull disks 2 and 5, and read the files back.");
    demo.pull(&[2, 5])?;
    demo.while_mounted(|| demo.verify_files())?;

    say!("\n4. Put in two empty disks. The pool rebuilds them without being asked.");
    demo.insert_empty(&[2, 5])?;
    demo.while_mounted(|| demo.watch_rebuild())?;

    say!("\n5. Lose just disk 7, as is far more common, and count what the rebuild reads.");
    demo.pull(&[7])?;
    demo.insert_empty(&[7])?;
    demo.while_mounted(|| demo.watch_rebuild())?;
    say!("  Reed-Solomon reads {} bytes for each byte rebuilt.", code.k);

    say!("\n6. Pull disks 1 and 8, so that reading needs the rebuilt ones.");
    demo.pull(&[1, 8])?;
    demo.while_mounted(|| demo.verify_files())?;

    drop(demo);
    say!("\nNothing was lost, and the demo has cleaned up. `plyfs create --help` starts a real pool.");
    Ok(SUCCESS)
}

struct Demo {
    home: TempDir,
    disks: Vec<PathBuf>,
    point: PathBuf,
    /// Set by Ctrl-C, so that the demo can stop at a point from which it cleans up.
    interrupted: Arc<AtomicBool>,
}

impl Demo {
    fn new() -> Step<Demo> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        let home = TempDir::with_prefix("plyfs-demo-")
            .map_err(|error| format!("{error}; set TMPDIR to a directory with 1 GiB free"))?;
        let root = home.path().canonicalize()?;
        let disks: Vec<_> = (1..=DISKS).map(|number| root.join(format!("disk{number}"))).collect();
        let point = root.join("mnt");
        disks.iter().chain([&point]).try_for_each(fs::create_dir)?;
        Ok(Demo { home, disks, point, interrupted })
    }

    fn go_on(&self) -> Step {
        if self.interrupted.load(Ordering::Relaxed) { Err("interrupted".into()) } else { Ok(()) }
    }

    fn while_mounted(&self, work: impl FnOnce() -> Step) -> Step {
        self.go_on()?;
        self.plyfs("mount", &self.disks)?;
        let worked = work();
        let unmounted = self.plyfs("unmount", &[]);
        worked.and(unmounted)
    }

    /// Runs the real command, out of reach of Ctrl-C. Its warnings, that the disks share a
    /// device or are missing, would be no news here.
    fn plyfs(&self, command: &str, disks: &[PathBuf]) -> Step {
        let mut plyfs = Command::new(std::env::current_exe()?);
        plyfs.arg(command).args(disks).arg(&self.point).stdin(Stdio::null()).process_group(0);
        let output = plyfs.output()?;
        if output.status.success() {
            return Ok(());
        }
        output::note(String::from_utf8_lossy(&output.stderr).trim_end());
        Err(format!("`plyfs {command}` failed").into())
    }

    fn pull(&self, numbers: &[usize]) -> Step {
        Ok(numbers.iter().try_for_each(|number| fs::remove_dir_all(&self.disks[number - 1]))?)
    }

    fn insert_empty(&self, numbers: &[usize]) -> Step {
        Ok(numbers.iter().try_for_each(|number| fs::create_dir(&self.disks[number - 1]))?)
    }

    fn status(&self) -> Step<Status> {
        Mounted::find(&self.point)?.status()
    }

    /// Calls `visit` with each file's path and bytes, and describes the lot.
    fn each_file(&self, visit: impl Fn(&Path, &[u8]) -> Step) -> Step<String> {
        let mut total_bytes = 0;
        for index in 0..LARGE_FILES + SMALL_FILES {
            self.go_on()?;
            let mut random = fastrand::Rng::with_seed(index);
            let size = if index < LARGE_FILES { LARGE_FILE_BYTES } else { random.usize(..20_000) };
            let mut bytes = vec![0; size];
            random.fill(&mut bytes);
            let path = self.point.join(format!("file{index}"));
            visit(&path, &bytes).map_err(|error| format!("{}: {error}", show(&path)))?;
            total_bytes += size as u64;
        }
        Ok(format!("{} files, {}", LARGE_FILES + SMALL_FILES, format_size(total_bytes)))
    }

    fn write_files(&self) -> Step {
        say!("  Wrote {}.", self.each_file(|path, bytes| Ok(fs::write(path, bytes)?))?);
        print_headline("  ", "The pool", &self.status()?);
        Ok(())
    }

    fn verify_files(&self) -> Step {
        let files = self.each_file(|path, bytes| match fs::read(path)? == bytes {
            true => Ok(()),
            false => Err("it differs from what was written".into()),
        })?;
        say!("  Verified {files}: every byte is as it was written.");
        print_headline("  ", "The pool", &self.status()?);
        Ok(())
    }

    fn watch_rebuild(&self) -> Step {
        let started = Instant::now();
        let mut status = self.status()?;
        while status.state != PoolState::Healthy {
            self.go_on()?;
            if started.elapsed() > REBUILD_LIMIT {
                return Err(format!("the rebuild did not end; the pool is {}", headline(&status)).into());
            }
            sleep(Duration::from_millis(50));
            status = self.status()?;
        }
        let read: u64 = status.disks.iter().map(|disk| disk.repair_read_bytes).sum();
        let rebuilt: u64 = status.disks.iter().map(|disk| disk.repair_written_bytes).sum();
        print_headline("  ", "The pool", &status);
        let (ratio, read, rebuilt) = (read as f64 / rebuilt as f64, format_size(read), format_size(rebuilt));
        say!("  It read {read} to rebuild {rebuilt}: {ratio:.2} bytes for each byte rebuilt.");
        Ok(())
    }
}

impl Drop for Demo {
    /// Only if `unmount` failed is anything still there; the directory goes right after.
    fn drop(&mut self) {
        if let Ok(pool) = Mounted::find(&self.point)
            && pool.point == self.point
        {
            let daemon = pool.connect();
            let _ = point::detach(&self.point, IfBusy::DetachAnyway);
            let _ = daemon.map(|daemon| daemon.close());
        }
    }
}
