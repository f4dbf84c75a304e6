//! Recently used plans, within a budget of memory.

use std::sync::Arc;

use lru::LruCache;

use super::{Plan, Symbol, SymbolSet};

/// For each code. It holds thousands of a compact code's plans, and at least one of any code's.
const BUDGET_BYTES: usize = 12 << 20;
/// Allowed for each entry's unreadable set and bookkeeping.
const ENTRY_OVERHEAD_BYTES: usize = 4096;

/// The wanted symbols and the unreadable ones.
pub(super) type Question = (Vec<Symbol>, SymbolSet);

pub(super) struct PlanCache {
    plans: LruCache<Question, Arc<Plan>>,
    used_bytes: usize,
}

fn entry_bytes(question: &Question, plan: &Plan) -> usize {
    ENTRY_OVERHEAD_BYTES + size_of_val(&*question.0) + plan.size_bytes()
}

impl PlanCache {
    pub fn new() -> Self {
        Self { plans: LruCache::unbounded(), used_bytes: 0 }
    }

    pub fn get(&mut self, question: &Question) -> Option<Arc<Plan>> {
        self.plans.get(question).cloned()
    }

    pub fn insert(&mut self, question: Question, plan: Arc<Plan>) {
        if self.plans.contains(&question) {
            return;
        }
        self.used_bytes += entry_bytes(&question, &plan);
        self.plans.put(question, plan);
        while self.used_bytes > BUDGET_BYTES
            && let Some((question, plan)) = self.plans.pop_lru()
        {
            self.used_bytes -= entry_bytes(&question, &plan);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_plans_make_room() {
        let question = |row| (vec![Symbol { column: 0, row }], SymbolSet::new(1, 1));
        let plan = Arc::new(Plan { reads: Vec::new(), outputs: Vec::new(), steps: Vec::new() });
        let mut cache = PlanCache::new();
        for row in 0..10_000 {
            cache.insert(question(row), plan.clone());
            cache.insert(question(row), plan.clone());
        }
        assert_eq!(cache.plans.len(), BUDGET_BYTES / entry_bytes(&question(0), &plan));
        assert!(cache.get(&question(0)).is_none() && cache.get(&question(9_999)).is_some());
    }
}
