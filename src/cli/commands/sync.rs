//! `plyfs sync`

use std::fs::File;
use std::path::Path;

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::mount::connection::{self, WRITE_BACK_LIMIT};
use crate::mount::control::Request;

pub fn run(pool: PoolArg) -> Outcome {
    let pool = Mounted::find(&pool.path)?;
    // Learn first whether a daemon is there and will listen to this user.
    pool.connect()?;
    let written_back =
        write_back(&pool.point).and_then(|()| Ok(connection::wait_for_write_back(&pool, WRITE_BACK_LIMIT)?));
    pool.ask(Request::Sync)?;
    written_back.map(|()| SUCCESS)
}

/// Makes the kernel hand the daemon what it has cached, such as writes through a shared mapping.
fn write_back(point: &Path) -> Result<(), Failure> {
    match File::open(point) {
        Ok(root) => {
            rustix::fs::syncfs(root).map_err(|error| format!("some cached writes could not be stored: {error}").into())
        }
        // Root may administer a user's mount but not enter it.
        Err(_) => {
            rustix::fs::sync();
            Ok(())
        }
    }
}
