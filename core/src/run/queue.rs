//! Why a queued stage is not running.

use crate::definition::container::{CONTAINERS_ONLY, HAS_IMAGE};
use crate::definition::{Labels, UNTRUSTED};
use crate::text::wording::listed;

/// Why none of the runners that offer these labels can take the stage, or `None` if one can.
pub fn why_unserved(runs_on: &Labels, offered: &[&Labels]) -> Option<String> {
    if offered.iter().any(|labels| can_take(labels, runs_on)) {
        return None;
    }
    let is_fit = |labels: &Labels| runs_on.contains(HAS_IMAGE) || !labels.contains(CONTAINERS_ONLY);
    if !offered.is_empty() && !offered.iter().any(|labels| is_fit(labels)) {
        return Some("it has no `image`, and the online runners run only containers".into());
    }
    let runs_on: &Labels = &runs_on.iter().filter(|label| *label != HAS_IMAGE).cloned().collect();
    let offered: Vec<_> = offered
        .iter()
        .filter(|labels| is_fit(labels) && (runs_on.contains(UNTRUSTED) || !labels.contains(UNTRUSTED)))
        .collect();
    let missing: Vec<&String> =
        runs_on.iter().filter(|label| offered.iter().all(|labels| !labels.contains(*label))).collect();
    Some(match missing.len() {
        0 if offered.is_empty() => "no runner is online".into(),
        0 => format!("no single online runner has all of the labels {}", listed(runs_on)),
        1 => format!("no online runner has the label {}", listed(missing)),
        _ => format!("no online runner has the labels {}", listed(missing)),
    })
}

/// A runner that takes untrusted code takes nothing else, because that code can tamper with it.
pub fn can_take(offered: &Labels, runs_on: &Labels) -> bool {
    runs_on.iter().all(|label| label == HAS_IMAGE || offered.contains(label))
        && (runs_on.contains(HAS_IMAGE) || !offered.contains(CONTAINERS_ONLY))
        && offered.contains(UNTRUSTED) == runs_on.contains(UNTRUSTED)
}
