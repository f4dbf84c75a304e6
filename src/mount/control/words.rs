//! A request as the history has it: in the words of its command.

use std::ffi::OsString;
use std::path::Path;

use super::Request;
use crate::code::CodeRequest;
use crate::text::{json_word, quote, show};

impl Request {
    /// `None` for one that changes nothing. `path_of` gives the path of a disk, which may be named by its number.
    pub fn words(&self, path_of: impl Fn(&Path) -> String) -> Option<String> {
        let old = |name: &OsString| quote(&path_of(name.as_ref()));
        let new = |name: &OsString| quote(&show(name.as_ref()));
        Some(match self {
            Request::Scrub => "scrub".into(),
            Request::PauseScrub => "scrub --pause".into(),
            Request::Upgrade => "upgrade".into(),
            Request::Replace { old: from, new: to } => format!("replace {} {}", old(from), new(to)),
            Request::Add { disk } => format!("add {}", new(disk)),
            Request::AddForMetadata { disk } => format!("add --metadata {}", new(disk)),
            Request::Remove { disk } => format!("remove {}", old(disk)),
            Request::Recode(code) => format!("recode{}", flags(code)),
            Request::Compress(level) => format!("recode --compress {level}"),
            Request::Snapshot(request) if !request.is_dry_run() => {
                request.command().map(|(verb, arguments)| format!("snapshot {verb}{arguments}"))?
            }
            Request::Cancel(kind) => format!("cancel {}", json_word(kind)),
            Request::Clear { disk: None } => "clear".into(),
            Request::Clear { disk: Some(disk) } => format!("clear {}", old(disk)),
            Request::Offline { disk } => format!("offline {}", old(disk)),
            Request::Online { disk } => format!("online {}", old(disk)),
            Request::Pause(paused) => if *paused { "pause" } else { "resume" }.into(),
            Request::Limit { bytes_per_second: None } => "limit off".into(),
            Request::Limit { bytes_per_second: Some(bytes) } => format!("limit {bytes}"),
            _ => return None,
        })
    }
}

fn flags(code: &CodeRequest) -> String {
    let CodeRequest { parity, k, d, w, spare, groups, design, outer, .. } = code;
    let numbers = [("--parity", parity), ("-k", k), ("-d", d), ("-w", w), ("--spare", spare), ("--groups", groups)];
    let numbers = numbers.map(|(flag, number)| number.map(|number| format!(" {flag} {number}")));
    let names = [design.map(|name| format!(" --design {name}")), outer.map(|name| format!(" --outer {name}"))];
    numbers.into_iter().chain(names).flatten().collect()
}
