//! `plyfs snapshot versions`

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{ask, place};
use crate::cli::Failure;
use crate::cli::access::Mounted;
use crate::cli::output::{self, format_size, say};
use crate::local_time;
use crate::mount::MountError;
use crate::mount::control::{SnapshotReply, SnapshotRequest};
use crate::pool::snapshots::VersionStatus;
use crate::text::{quote, show};

/// One version as the JSON has it.
#[derive(Serialize)]
struct Version {
    /// The newest snapshot that has it. `None` if only the live file is this version.
    snapshot: Option<String>,
    /// Where it can be read. `None` if the snapshots' folder is out of reach.
    path: Option<String>,
    #[serde(flatten)]
    status: VersionStatus,
}

/// The versions of the first file that the path may mean and that has any, with the folder that shows the snapshots.
fn find(path: &Path) -> Result<(Mounted, PathBuf, Vec<VersionStatus>, Option<String>), Failure> {
    let mut failure = Failure::from(MountError::NotAPool { path: path.into() });
    for (mount, inside) in place::locate(path) {
        let (pool, inside) = (Mounted::find(&mount.point)?, place::without_snapshot(&inside).unwrap_or(inside));
        match ask(&pool, SnapshotRequest::Versions(inside.clone().into()))? {
            SnapshotReply::Versions { found, folder } if !found.is_empty() => return Ok((pool, inside, found, folder)),
            _ => {
                failure =
                    format!("neither the pool nor any of its snapshots has {}; check the path", quote(&show(&inside)))
                        .into()
            }
        }
    }
    Err(failure)
}

pub fn run(path: &Path, json: bool) -> Result<(), Failure> {
    let (pool, inside, found, folder) = find(path)?;
    let (root, inside) = (place::root_mount(&pool).map(|root| show(&root)), show(&inside));
    if found.iter().all(|version| version.directory) {
        let advice = "`plyfs snapshot diff` shows what has changed in it";
        return Err(format!("{} is a folder; name a file, or {advice}", quote(&inside)).into());
    }
    let version = |status: VersionStatus| {
        let snapshot = status.snapshots.last().cloned();
        let below_root =
            snapshot.as_ref().map_or(Some(String::new()), |name| Some(format!("/{}/{name}", folder.as_ref()?)));
        let path = root.as_ref().zip(below_root).map(|(root, below_root)| format!("{root}{below_root}{inside}"));
        Version { snapshot, path, status }
    };
    let versions: Vec<_> = found.into_iter().filter(|version| !version.directory).map(version).collect();
    if json {
        return Ok(output::json(&versions)?);
    }
    output::table_under(&["MODIFIED", "SIZE", "NEWEST SNAPSHOT", "ALSO IN"], versions.iter().map(row));
    if versions.iter().any(|version| !version.status.current) {
        let root = root.map_or("MNT".into(), |root| quote(&root));
        say!("\n`plyfs snapshot restore {root} NAME {}` brings one back.", quote(&inside));
    }
    Ok(())
}

fn row(Version { snapshot, status, .. }: &Version) -> Vec<String> {
    let older = status.snapshots.len().saturating_sub(1);
    let others = [
        (older > 0).then(|| format!("{older} older")),
        (status.current && snapshot.is_some()).then(|| "the live file".into()),
    ];
    vec![
        u64::try_from(status.modified).map_or("before 1970".into(), local_time::format),
        format_size(status.size_bytes),
        snapshot.clone().unwrap_or("(only the live file)".into()),
        others.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}
