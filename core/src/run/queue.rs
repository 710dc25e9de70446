//! Why a queued stage is not running.

use crate::definition::Labels;
use crate::filters::UNTRUSTED;
use crate::names::listed;

/// Why none of the runners that offer these labels can take the stage, or `None` if one can.
pub fn why_unserved(runs_on: &Labels, offered: &[&Labels]) -> Option<String> {
    if offered.iter().any(|labels| can_take(labels, runs_on)) {
        return None;
    }
    let offered: Vec<_> =
        offered.iter().filter(|labels| runs_on.contains(UNTRUSTED) || !labels.contains(UNTRUSTED)).collect();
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
    offered.is_superset(runs_on) && offered.contains(UNTRUSTED) == runs_on.contains(UNTRUSTED)
}
