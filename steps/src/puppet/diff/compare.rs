//! Compares two catalogs, and leaves every secret out of the result.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pipeline_core::reports::catalog_diff::{CatalogDiff, ChangeKind, ParameterDiff, ResourceDiff};
use pipeline_core::secret::Secret;
use serde_json::Value;
use similar::TextDiff;

use crate::puppet::compile::compiler::{Catalog, Resource};
use crate::site::literal;

/// As in ruby/secrets.rb: a shorter secret is recognised only as a whole value.
const MIN_SECRET_LENGTH: usize = 4;
/// After this, a text diff is still right, but no longer the shortest.
const TIME_FOR_A_DIFF: Duration = Duration::from_secs(2);

/// Those of both sides, since a value that only one commit marks as secret is the same value in the other.
pub struct Secrets(Vec<String>);

impl Secrets {
    pub fn new<'a>(secrets: impl Iterator<Item = &'a Secret>) -> Self {
        let mut texts = Vec::from_iter(BTreeSet::from_iter(secrets.map(|secret| secret.expose().to_owned())));
        texts.sort_by_key(|text| std::cmp::Reverse(text.len()));
        Self(texts)
    }

    fn are_in_text(&self, text: &str) -> bool {
        let is_in = |secret: &String| secret.chars().count() >= MIN_SECRET_LENGTH && text.contains(secret.as_str());
        self.0.iter().any(|secret| secret == text.trim() || is_in(secret))
    }

    fn are_in(&self, value: &Value) -> bool {
        match value {
            Value::String(text) => self.are_in_text(text),
            Value::Number(number) => self.are_in_text(&number.to_string()),
            Value::Array(items) => items.iter().any(|item| self.are_in(item)),
            Value::Object(entries) => entries.iter().any(|(key, item)| self.are_in_text(key) || self.are_in(item)),
            Value::Null | Value::Bool(_) => false,
        }
    }

    pub fn redact(&self, text: &str) -> String {
        let long = self.0.iter().filter(|secret| secret.chars().count() >= MIN_SECRET_LENGTH);
        long.fold(text.into(), |text: String, secret| text.replace(secret.as_str(), "[redacted]"))
    }
}

/// At least one of the two is given. A catalog that is missing counts as empty.
pub fn catalogs(before: Option<&Catalog>, after: Option<&Catalog>, secrets: &Secrets) -> CatalogDiff {
    let named = after.or(before);
    let mut diff = CatalogDiff {
        name: named.map(|catalog| catalog.name.clone()).unwrap_or_default(),
        facts: named.map(|catalog| catalog.facts.clone()).unwrap_or_default(),
        ..CatalogDiff::default()
    };
    let before = before.filter(|catalog| !catalog.is_absent);
    for (catalog, which) in [(before, "the earlier"), (after, "the new")] {
        if let Some(catalog) = catalog.filter(|catalog| catalog.resources.is_none()) {
            let cause = catalog.errors.first();
            let cause = cause.map(|it| format!(": {}:{}: {}", it.file, it.line, it.message)).unwrap_or_default();
            diff.problem = Some(secrets.redact(&format!("{which} code does not compile{cause}")));
            return diff;
        }
    }

    let is_decrypted = [before, after].into_iter().flatten().any(|catalog| catalog.is_decrypted);
    let nothing = BTreeMap::new();
    let [before, after] = [before, after].map(|it| it.and_then(|it| it.resources.as_ref()).unwrap_or(&nothing));
    for name in BTreeSet::from_iter(before.keys().chain(after.keys())) {
        let (kind, shown, parameters) = match (before.get(name), after.get(name)) {
            (Some(old), Some(new)) if old.parameters == new.parameters => continue,
            (Some(old), Some(new)) => (ChangeKind::Changed, new, parameters(old, new, secrets, is_decrypted)),
            (None, Some(new)) => (ChangeKind::Added, new, parameters(&Resource::default(), new, secrets, is_decrypted)),
            (Some(old), None) => (ChangeKind::Removed, old, Vec::new()),
            (None, None) => continue,
        };
        match kind {
            ChangeKind::Added => diff.added += 1,
            ChangeKind::Removed => diff.removed += 1,
            ChangeKind::Changed => diff.changed += 1,
        }
        diff.resources.push(ResourceDiff { name: secrets.redact(name), kind, place: shown.place.clone(), parameters });
    }
    diff.resources.sort_by_key(|resource| resource.kind);
    diff
}

/// If the catalog was compiled with decrypted data, any value may derive from a secret, so none is shown.
fn parameters(old: &Resource, new: &Resource, secrets: &Secrets, is_decrypted: bool) -> Vec<ParameterDiff> {
    let compare = |name: &String| {
        let before = old.parameters.get(name);
        let after = new.parameters.get(name);
        if before == after {
            return None;
        }
        let mut diff = ParameterDiff { name: secrets.redact(name), ..ParameterDiff::default() };
        let is_hidden = is_decrypted || old.hidden.contains(name) || new.hidden.contains(name);
        if is_hidden || [before, after].into_iter().flatten().any(|value| secrets.are_in(value)) {
            diff.is_redacted = true;
        } else if let Some(text) = text_diff(before, after) {
            diff.diff = Some(text);
        } else {
            diff.before = before.map(literal);
            diff.after = after.map(literal);
        }
        Some(diff)
    };
    BTreeSet::from_iter(old.parameters.keys().chain(new.parameters.keys())).into_iter().filter_map(compare).collect()
}

/// `None` unless both are text or missing, and one has a line end.
fn text_diff(before: Option<&Value>, after: Option<&Value>) -> Option<String> {
    let [before, after] = [before, after].map(|value| value.map_or(Some(""), Value::as_str));
    let (before, after) = before.zip(after).filter(|(before, after)| before.contains('\n') || after.contains('\n'))?;
    Some(TextDiff::configure().timeout(TIME_FOR_A_DIFF).diff_lines(before, after).unified_diff().to_string())
}
