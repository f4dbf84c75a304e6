//! The comma-separated options of `-o`, fstab and pool files.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::SessionACL;

use super::parse_compression;
use super::units::{parse_memory_size, parse_time};
use crate::cli::output::format_time;
use crate::cli::output::units::{DAY, HOUR};
use crate::mount::settings::{CONTEXTS, Settings, Syncfs};
use crate::pool::Options;
use crate::size::format_size;
use crate::stripe::Level;
use crate::text::escape;

/// Meant for mount(8) or systemd, or asking for what always holds. Reads never update atime.
const IGNORED: &[&str] = &[
    "",
    "_netdev",
    "atime",
    "auto",
    "comment",
    "default_permissions",
    "defaults",
    "diratime",
    "group",
    "lazytime",
    "noatime",
    "noauto",
    "nodiratime",
    "nofail",
    "nolazytime",
    "norelatime",
    "nostrictatime",
    "nouser",
    "owner",
    "relatime",
    "seclabel",
    "strictatime",
    "user",
    "users",
];

/// What the kernel lists for a mount, and mount(8) hands back on a remount.
const LISTED_BY_KERNEL: &[&str] = &["blksize", "group_id", "idmapped", "nosymfollow", "user_id"];

/// The options read so far: the daemon's settings, and those that only `mount` itself needs.
pub struct MountOptions {
    pub settings: Settings,
    /// How long to wait for absent disks before mounting without them.
    pub wait: Duration,
    /// Unknown options are no error, as with `mount -s`.
    pub sloppy: bool,
    pub remounting: bool,
    /// The options that were applied.
    pub named: Vec<String>,
    /// A warning for each that `sloppy` let pass, and for values that nobody is likely to mean.
    pub warnings: Vec<String>,
}

pub fn asks_for_remount(lists: &[OsString]) -> bool {
    lists.iter().flat_map(|list| split(list.as_bytes())).flatten().any(|option| option.trim_ascii() == b"remount")
}

impl MountOptions {
    /// A mount by root is for everyone and behaves like ext4; others get what FUSE allows them.
    pub fn new(as_root: bool) -> MountOptions {
        let settings = Settings {
            pool: Options::default(),
            source: "plyfs".into(),
            access: if as_root { SessionACL::All } else { SessionACL::Owner },
            suid: as_root,
            devices: as_root,
            exec: true,
            synchronous: false,
            syncfs: Syncfs::Auto,
            contexts: Default::default(),
            on_change: None,
        };
        MountOptions {
            settings,
            wait: Duration::ZERO,
            sloppy: false,
            remounting: false,
            named: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Later options override earlier ones.
    pub fn apply(&mut self, list: &OsStr) -> Result<(), String> {
        for option in split(list.as_bytes())? {
            let mut parts = option.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
            let name = escape(parts.next().unwrap_or_default());
            let (is_known, unknown) = match parts.next() {
                _ if is_ignored(&name) || self.remounting && LISTED_BY_KERNEL.contains(&&*name) => continue,
                Some(value) => (self.set_value(&name, OsStr::from_bytes(unquote(value))), "unknown, or takes no value"),
                None => (self.set_flag(&name), "unknown, or needs a value"),
            };
            match is_known.map_err(|cause| format!("option {name}: {cause}"))? {
                true => self.named.push(name),
                false if self.sloppy => self.warnings.push(format!("skipping option {name}: {unknown}")),
                false => return Err(format!("option {name}: {unknown}; `plyfs mount --help` lists all")),
            }
        }
        Ok(())
    }

    /// Returns whether there is such a flag.
    fn set_flag(&mut self, name: &str) -> Result<bool, String> {
        let settings = &mut self.settings;
        match name {
            "ro" | "rw" => settings.pool.read_only = name == "ro",
            "suid" | "nosuid" => settings.suid = name == "suid",
            "dev" | "nodev" => settings.devices = name == "dev",
            "exec" | "noexec" => settings.exec = name == "exec",
            "sync" | "async" => settings.synchronous = name == "sync",
            "allow_other" => settings.access = SessionACL::All,
            "allow_root" => settings.access = SessionACL::RootAndOwner,
            "force" => settings.pool.force = true,
            "accept_stale" => settings.pool.accept_stale = true,
            "compress" => settings.pool.compress = Some(Level::DEFAULT),
            "syncfs" => settings.syncfs = Syncfs::Required,
            "nosyncfs" => settings.syncfs = Syncfs::Off,
            "remount" if self.remounting => {}
            "remount" => return Err("it belongs on the command line, not in a pool file".into()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Returns whether there is such an option.
    fn set_value(&mut self, name: &str, value: &OsStr) -> Result<bool, String> {
        let settings = &mut self.settings;
        let text = value.to_string_lossy();
        match name {
            "memory" => settings.pool.memory_bytes = parse_memory(&text, &mut self.warnings)?,
            "spare_delay" => settings.pool.spare_delay = parse_delay(name, &text, &mut self.warnings)?,
            "scrub_interval" => settings.pool.scrub_interval = parse_interval(&text, &mut self.warnings)?,
            "scrub_hours" => settings.pool.scrub_hours = Some(text.parse()?),
            "compress" if ["no", "none", "off"].contains(&&*text.to_ascii_lowercase()) => settings.pool.compress = None,
            "compress" => settings.pool.compress = Some(parse_compression(&text)?),
            "wait" => self.wait = parse_delay(name, &text, &mut self.warnings)?,
            "on_change" => settings.on_change = Some(parse_command(value)?),
            "fsname" if text.is_empty() => return Err("the name is empty".into()),
            "fsname" => settings.source = text.into_owned(),
            _ if CONTEXTS.contains(&name) => drop(settings.contexts.insert(name.into(), parse_context(&text)?)),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn is_ignored(name: &str) -> bool {
    IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-")
}

/// As in fstab, a comma between double quotes does not end an option.
fn split(list: &[u8]) -> Result<Vec<&[u8]>, String> {
    let mut quoted = false;
    let is_separator = |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    let options = list.split(is_separator).collect();
    if quoted { Err(format!("options {}: a quote is not closed", escape(list))) } else { Ok(options) }
}

fn unquote(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inner @ .., b'"'] if !inner.contains(&b'"') => inner,
        _ => value,
    }
}

/// A pool's options move with it to smaller machines, so too large a budget is cut down and not refused.
fn parse_memory(text: &str, warnings: &mut Vec<String>) -> Result<u64, String> {
    let machine = rustix::system::sysinfo();
    let installed = (machine.totalram as u64).saturating_mul(machine.mem_unit.into());
    match parse_memory_size(text)? {
        bytes if bytes < 64 << 20 => Err(format!("{text} is too little; the least is 64MiB")),
        bytes if bytes > installed => {
            warnings
                .push(format!("memory={text} is more than this machine has; the budget is {}", format_size(installed)));
            Ok(installed)
        }
        bytes => Ok(bytes),
    }
}

/// Nobody waits months for a disk, so `M` stays a minute here.
fn parse_delay(name: &str, text: &str, warnings: &mut Vec<String>) -> Result<Duration, String> {
    let delay = parse_time(&text.to_ascii_lowercase())?;
    let doubt = match (name, delay.as_secs()) {
        _ if parse_time(text) != Ok(delay) => "; write `m`, since `M` is a month elsewhere",
        ("wait", seconds) if seconds > HOUR => ", for which one dead disk would hold up the mount",
        ("spare_delay", 1..60) if text.parse::<u8>().is_ok() => "; a number without a unit is seconds",
        _ => return Ok(delay),
    };
    warnings.push(format!("{name}={text} is {}{doubt}", format_time(delay.as_secs())));
    Ok(delay)
}

fn parse_interval(text: &str, warnings: &mut Vec<String>) -> Result<Option<Duration>, String> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(None);
    }
    // Earlier releases read `720M` as minutes, and nobody means as many months.
    match parse_time(text).or_else(|error| parse_time(&text.to_ascii_lowercase()).map_err(|_| error))? {
        Duration::ZERO => Err("0 would scrub without end; write off to never scrub".into()),
        interval => {
            if !(DAY..=366 * DAY).contains(&interval.as_secs()) {
                let time = format_time(interval.as_secs());
                warnings.push(format!("scrub_interval={text} reads all data every {time}; most pools want `monthly`"));
            }
            Ok(Some(interval))
        }
    }
}

/// The label goes to the kernel between quotes.
fn parse_context(label: &str) -> Result<String, String> {
    if label.is_empty() || label.contains('"') {
        return Err("write a whole SELinux label in one pair of quotes, as in \"system_u:object_r:var_t:s0\"".into());
    }
    Ok(label.into())
}

/// A wrong command would otherwise show only on the day a disk dies.
fn parse_command(command: &OsStr) -> Result<OsString, String> {
    match command.as_bytes() {
        [] => Err("the command is empty".into()),
        [b'.', b'/', ..] | [b'.', b'.', b'/', ..] => Err("the command runs in /, so give its full path".into()),
        _ => Ok(command.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<MountOptions, String> {
        let mut options = MountOptions::new(true);
        options.apply(list.as_ref()).map(|()| options)
    }

    #[test]
    fn an_fstab_line_is_understood() {
        let list = "defaults,rw,ro,noatime,nofail,_netdev,x-systemd.after=/mnt/a,nosuid, \
                    memory=1G,scrub_interval=off,spare_delay=2h,wait=20,";
        let MountOptions { settings, wait, .. } = parse(list).unwrap();
        assert!(settings.pool.read_only && !settings.suid && settings.devices);
        assert_eq!(settings.pool.memory_bytes, 1 << 30);
        assert_eq!(settings.pool.scrub_interval, None);
        assert_eq!((settings.pool.spare_delay.as_secs(), wait.as_secs()), (7200, 20));
    }

    #[test]
    fn quotes_protect_commas() {
        let command = |list| parse(list).unwrap().settings.on_change.unwrap();
        assert_eq!(command(r#"on_change="mail a,b",ro"#), "mail a,b");
        assert_eq!(command(r#"on_change="$A" "b,c=d",ro"#), r#""$A" "b,c=d""#);
    }

    #[test]
    fn labels_reach_the_kernel_whole_and_only_with_selinux() {
        let list = r#"context=u:r:old:s0,rootcontext=u:r:t:s0,context="u:r:t:s0:c1,c2",noexec"#;
        let settings = parse(list).unwrap().settings;
        let passed: Vec<String> = settings.context_options(true).collect();
        assert_eq!(passed, [r#"context="u:r:t:s0:c1,c2""#, r#"rootcontext="u:r:t:s0""#]);
        assert_eq!((settings.context_options(false).count(), settings.exec), (0, false));
    }

    #[test]
    fn mistakes_are_named() {
        for (list, cause) in [
            ("ro,nofial", "option nofial: unknown"),
            ("memory", "needs a value"),
            ("force=no", "takes no value"),
            ("memory=512", "too little"),
            ("scrub_interval=0", "write off"),
            ("on_change=./alert", "full path"),
            ("context=", "SELinux label"),
            ("user_id=0", "unknown"),
            ("on_change=\"a", "not closed"),
        ] {
            let error = parse(list).err().unwrap();
            assert!(error.contains(cause), "{list}: {error}");
        }
    }
}
