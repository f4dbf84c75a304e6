//! `plyfs recode`

use super::code_args::CodeArgs;
use super::job::WaitArg;
use super::mounted::{Mounted, PoolArg};
use super::{Outcome, SUCCESS, create};
use crate::mount::control::{Reply, Request};
use crate::pool::status::JobKind;

/// Change the parity or the code of all data, stored and future
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs recode /srv/tank --parity 3 --wait")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    #[command(flatten)]
    wait: WaitArg,
    #[command(flatten)]
    code: CodeArgs,
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    if let Reply::Code(code) = pool.ask(Request::Recode(args.code.request()))? {
        create::print_code(&code);
    }
    args.wait.follow(&pool, JobKind::Recode)?;
    Ok(SUCCESS)
}
