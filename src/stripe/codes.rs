//! The codes that the pool has stored, and which of them new stripes get.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::record::CodeId;
use super::state::tag;
use super::tiers::{Tiers, Widths};
use crate::code::Code;
use crate::disk::Fault;
use crate::disk::label::MAX_DISKS;
use crate::meta::{Key, Table};

const MAX_CODE_BYTES: usize = 1 << 20;
/// Codes that may have data, or take new data, at once.
pub const MAX_CODES: usize = 64;

/// [`Tiers`] as they are stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct TiersRecord {
    codes: Vec<CodeId>,
    /// Earlier tiers, whose data may stay as it is.
    kept: Vec<CodeId>,
    widths: Widths,
    spare: usize,
}

/// The codes in memory.
#[derive(Clone)]
pub struct Codes {
    known: BTreeMap<CodeId, Arc<Code>>,
    record: TiersRecord,
}

fn code_key(id: CodeId) -> Key {
    Key::new(tag::CODE).number(id.0.into())
}

impl Codes {
    /// Loads the tiers, and the codes that are `in_use`. Format 1 has no tiers but its `widest`.
    pub(super) fn load(table: &Table, widest: CodeId, in_use: BTreeSet<CodeId>) -> Result<Codes, Fault> {
        let stored: Option<TiersRecord> = table.get(&Key::new(tag::TIERS), "list of codes")?;
        let record = stored.unwrap_or_else(|| TiersRecord { codes: vec![widest], ..TiersRecord::default() });
        let (ids, mut known) = (in_use.iter().chain(&record.codes).copied().collect::<BTreeSet<_>>(), BTreeMap::new());
        for id in ids.into_iter().filter(|id| id.0 != 0).take(4 * MAX_CODES) {
            let code = Code::from_bytes(&table.blob(&code_key(id), MAX_CODE_BYTES)?);
            known.insert(id, Arc::new(code.map_err(|_| Fault::Malformed("code"))?));
        }
        let narrows = |pair: &[CodeId]| match (known.get(&pair[0]), known.get(&pair[1])) {
            (Some(wide), Some(narrow)) => {
                wide.columns() > narrow.columns()
                    && wide.parity() == narrow.parity()
                    && wide.groups() + narrow.groups() == 2
            }
            _ => false,
        };
        let is_sound =
            record.codes.first() == Some(&widest) && record.codes.windows(2).all(narrows) && record.spare < MAX_DISKS;
        if is_sound { Ok(Codes { known, record }) } else { Err(Fault::Malformed("list of codes")) }
    }

    pub(super) fn get(&self, id: CodeId) -> Option<&Arc<Code>> {
        self.known.get(&id)
    }

    /// Those of the tiers, widest first.
    pub(super) fn tier_ids(&self) -> &[CodeId] {
        &self.record.codes
    }

    /// Only a pool whose creation did not finish has none.
    pub fn tiers(&self) -> Result<Tiers, Fault> {
        let TiersRecord { ref codes, widths, spare, .. } = self.record;
        let codes = codes.iter().map(|&id| self.get(id).cloned()).collect::<Option<_>>();
        Ok(Tiers { codes: codes.ok_or(Fault::Malformed("code"))?, widths, spare })
    }

    /// Whether data in that code has to be rewritten.
    pub fn is_outdated(&self, id: CodeId) -> bool {
        !self.record.codes.contains(&id) && !self.record.kept.contains(&id)
    }

    /// Stores other tiers. Data in an earlier code becomes outdated, unless that is a tier still or `keeps` picks it.
    pub(super) fn with(
        mut self,
        table: &mut Table,
        tiers: &Tiers,
        keeps: impl Fn(CodeId, &Code) -> bool,
    ) -> Result<Codes, Fault> {
        let mut codes = Vec::new();
        for code in &tiers.codes {
            let bytes = code.to_bytes();
            // An earlier code's stripes may lie by other groups, and must then be rewritten even so.
            let reusable = |id: CodeId| id == self.record.codes[0] || code.groups() == 1;
            let same = self.known.iter().find(|(id, known)| reusable(**id) && known.to_bytes() == bytes);
            codes.push(match same {
                Some((&id, _)) => id,
                None => self.store(table, code, &bytes)?,
            });
        }
        let is_kept = |id: &CodeId| !codes.contains(id) && self.get(*id).is_some_and(|code| keeps(*id, code));
        let kept = self.record.codes.iter().chain(&self.record.kept).copied().filter(is_kept).collect();
        self.record = TiersRecord { codes, kept, widths: tiers.widths, spare: tiers.spare };
        table.put(Key::new(tag::TIERS), &self.record);
        Ok(self)
    }

    fn store(&mut self, table: &mut Table, code: &Arc<Code>, bytes: &[u8]) -> Result<CodeId, Fault> {
        let newest = self.known.last_key_value().map_or(0, |(id, _)| id.0);
        let id = CodeId(newest.checked_add(1).ok_or(Fault::Malformed("code"))?);
        table.put_blob(&code_key(id), bytes)?;
        self.known.insert(id, code.clone());
        Ok(id)
    }
}
