//! Scanning old values without walking through all that one key has had.

use crate::disk::Fault;
use crate::meta::{Direction, Key, Table};

/// A seek costs about as much as this many steps.
const STEPS_BEFORE_LEAP: usize = 8;

/// Scans forward. `visit` returns the next key that can matter, or `None` to stop. It may still be shown some before that.
pub fn scan(
    table: &Table,
    prefix: &Key,
    from: &Key,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<Option<Key>, Fault>,
) -> Result<(), Fault> {
    let mut target = Some(from.clone());
    while let Some(from) = target.take() {
        let mut steps = 0;
        table.scan(prefix, &from, Direction::Forward, |key, value| {
            // Only a forged key could lead backwards.
            let next = visit(key, value)?.map(|next| if next[..] > *key { next } else { Key::from(key).tag(0) });
            steps = if next == target { steps + 1 } else { 0 };
            target = next;
            Ok(target.is_some() && steps < STEPS_BEFORE_LEAP)
        })?;
        target.take_if(|_| steps < STEPS_BEFORE_LEAP);
    }
    Ok(())
}
