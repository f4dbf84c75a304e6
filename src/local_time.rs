//! Times as this machine's clock on the wall shows them.

/// `None` for a time that no calendar has.
fn split(seconds_since_1970: u64) -> Option<libc::tm> {
    let time = seconds_since_1970.try_into().ok()?;
    let mut parts = std::mem::MaybeUninit::uninit();
    // SAFETY: both pointers are live, the call fills `parts` unless it returns null, and plyfs
    // never changes the environment from which the zone is read.
    unsafe { (!libc::localtime_r(&time, parts.as_mut_ptr()).is_null()).then(|| parts.assume_init()) }
}

pub fn minute_of_day(seconds_since_1970: u64) -> u16 {
    split(seconds_since_1970).map_or(0, |time| (time.tm_hour * 60 + time.tm_min) as u16)
}

/// `2026-12-21 03:00:00`
pub fn format(seconds_since_1970: u64) -> String {
    let Some(libc::tm { tm_year, tm_mon, tm_mday, tm_hour, tm_min, tm_sec, .. }) = split(seconds_since_1970) else {
        return "?".into();
    };
    format!("{}-{:02}-{tm_mday:02} {tm_hour:02}:{tm_min:02}:{tm_sec:02}", i64::from(tm_year) + 1900, tm_mon + 1)
}
