//! The conditions of `only` and `except`.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use super::TriggerEvent;

/// One mapping of `only` or `except`. Every part that is given must hold. `branches` and `tags` are one part.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Condition {
    pub branches: Vec<String>,
    pub tags: Vec<String>,
    pub events: Vec<TriggerEvent>,
    pub paths: Vec<String>,
    /// For each variable, the patterns that its value must match.
    pub variables: BTreeMap<String, Vec<String>>,
}

impl Condition {
    pub fn names_refs(&self) -> bool {
        !self.branches.is_empty() || !self.tags.is_empty()
    }

    /// Whether `other` is sure to hold whenever this condition does.
    pub fn implies(&self, other: &Self) -> bool {
        fn is_within<T: PartialEq>(own: &[T], others: &[T]) -> bool {
            own.iter().all(|item| others.contains(item))
        }
        fn narrows<T: PartialEq>(own: &[T], others: &[T]) -> bool {
            others.is_empty() || (!own.is_empty() && is_within(own, others))
        }
        let narrows_refs =
            self.names_refs() && is_within(&self.branches, &other.branches) && is_within(&self.tags, &other.tags);
        let narrows_variable =
            |(name, values): (&String, &Vec<String>)| self.variables.get(name).is_some_and(|own| narrows(own, values));
        (!other.names_refs() || narrows_refs)
            && narrows(&self.events, &other.events)
            && narrows(&self.paths, &other.paths)
            && other.variables.iter().all(narrows_variable)
    }
}

/// Version 0.1.0 stored one condition or `null` in place of a list.
pub(super) fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Condition>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Many(Vec<Condition>),
        One(Option<Condition>),
    }
    Ok(match Stored::deserialize(deserializer)? {
        Stored::Many(conditions) => conditions,
        Stored::One(condition) => Vec::from_iter(condition),
    })
}
