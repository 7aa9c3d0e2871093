//! One sandbox's passages, by the id that the gateway knows and by the one that the sandbox does.

use std::collections::HashMap;

use super::passage::{Class, Passage};

#[derive(Default)]
pub struct Ledger {
    passages: HashMap<String, Passage>,
    /// Calls are left out: the sandbox sends nothing more under their ids, which may repeat or be empty.
    outer_ids: HashMap<(Class, String), String>,
}

impl Ledger {
    pub fn insert(&mut self, outer_id: &str, passage: Passage) {
        if passage.class != Class::Call {
            self.outer_ids.insert((passage.class, passage.inner_id.clone()), outer_id.into());
        }
        self.passages.insert(outer_id.into(), passage);
    }

    pub fn outer_id(&self, class: Class, inner_id: &str) -> Option<String> {
        self.outer_ids.get(&(class, inner_id.into())).cloned()
    }

    pub fn get_mut(&mut self, outer_id: &str) -> Option<&mut Passage> {
        self.passages.get_mut(outer_id)
    }

    pub fn remove(&mut self, outer_id: &str) -> Option<Passage> {
        let passage = self.passages.remove(outer_id)?;
        self.outer_ids.remove(&(passage.class, passage.inner_id.clone()));
        Some(passage)
    }

    /// The outer ids of the passages that `wanted` picks.
    pub fn select(&self, wanted: impl Fn(&Passage) -> bool) -> Vec<String> {
        self.passages.iter().filter(|(_, passage)| wanted(passage)).map(|(id, _)| id.clone()).collect()
    }
}
