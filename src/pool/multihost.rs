//! Making sure that no other machine has the pool, where the disks' locks cannot tell.

use std::io;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::PoolError;
use super::locate::each_with_patience;
use crate::disk::examine::{Examined, examine_open};
use crate::disk::label::Label;
use crate::disk::{Access, Claim, DiskSet, Host, Priority, SILENCE, Tenure};

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// What became of the claims on a pool's disks.
pub enum Rivalry {
    /// No other machine has claimed them.
    None,
    /// Another machine had claimed them, but has let go or is dead. It may have changed them until now.
    Ended(Claim),
    /// A reader cannot tell whether this machine is alive, because asking it would take a write.
    Unknown(Claim),
}

/// Waits for a sign of life from any other machine that has claimed the disks, and fails if one comes.
pub fn settle_rivalry(host: &Arc<dyn Host>, disks: &[Examined], access: Access) -> Result<Rivalry, PoolError> {
    let claims = on_each(host, disks.iter(), Tenure::rival);
    let claimed = disks.iter().zip(claims).filter_map(|(disk, claim)| Some((disk, claim.ok()??)));
    let (disks, claims): (Vec<&Examined>, Vec<Claim>) = claimed.unzip();
    let Some(rival) = claims.iter().max_by_key(|claim| (claim.is_holding, claim.heartbeat)).cloned() else {
        return Ok(Rivalry::None);
    };
    let are_asked: Vec<bool> = match access {
        Access::ReadWrite => on_each(host, disks.iter().copied(), Tenure::ask).iter().map(Result::is_ok).collect(),
        Access::ReadOnly if rival.heartbeat.is_none() => return Ok(Rivalry::Unknown(rival)),
        Access::ReadOnly => vec![false; disks.len()],
    };
    let asked_at = Instant::now();
    loop {
        // The last look must begin after the time is up, whatever held this process up before it.
        let is_last_look = asked_at.elapsed() >= SILENCE;
        let looks = on_each(host, disks.iter().copied(), Tenure::look);
        let sign_of_life = |at: usize| {
            let claim = looks[at].as_ref().ok()?.clone()?;
            (!claim.is_own() && (are_asked[at] || claim != claims[at])).then_some(claim)
        };
        if let Some(alive) = (0..disks.len()).find_map(sign_of_life) {
            return Err(PoolError::HeldElsewhere(if alive.has_name() { alive } else { rival }));
        } else if is_last_look || looks.iter().all(|look| matches!(look, Ok(None))) {
            break;
        }
        sleep(LOOK_EVERY);
    }
    // A full disk may have taken no question, and still has the dead machine's claim.
    let unasked = disks.into_iter().zip(are_asked).filter(|(_, is_asked)| access == Access::ReadWrite && !is_asked);
    on_each(host, unasked.map(|(disk, _)| disk), Tenure::evict);
    Ok(Rivalry::Ended(rival))
}

/// Claims the disks of a pool that has been open read-only, provided that no other machine has written to them since.
pub fn reclaim(host: &Arc<dyn Host>, disks: &DiskSet) -> Result<(), PoolError> {
    let examine = || {
        let results =
            disks.each(&disks.online(), Priority::Application, |files| examine_open(files.dir().clone(), None));
        results.into_iter().flat_map(|(_, found)| found).collect::<Vec<_>>()
    };
    settle_rivalry(host, &examine(), Access::ReadWrite)?;
    disks.claim().map_err(PoolError::HeldElsewhere)?;
    let is_foreign = |label: &Label| !disks.roster(|roster| roster.descends_from(label));
    let is_changed = examine().iter().filter_map(|found| found.pool_disk()?.label.as_ref()).any(is_foreign);
    if is_changed { Err(PoolError::WrittenElsewhere) } else { Ok(()) }
}

/// Makes one call on each disk's claim.
fn on_each<'a, T: Default + Send + 'static>(
    host: &Arc<dyn Host>,
    disks: impl Iterator<Item = &'a Examined>,
    call: fn(&Tenure, &str) -> io::Result<T>,
) -> Vec<io::Result<T>> {
    let job = |disk: &Examined| {
        let (dir, folder) = (disk.dir.clone(), disk.folder());
        move || dir.tenure().zip(folder).map_or(Ok(T::default()), |(tenure, folder)| call(tenure, &folder))
    };
    each_with_patience(host, 0, disks.map(job))
}
