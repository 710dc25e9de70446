//! The keys of other CI systems, and what to write in their place.

/// Our key, and the names that others have for it.
const SYNONYMS: &[(&str, &[&str])] = &[
    ("stages", &["jobs"]),
    ("defaults", &["default"]),
    ("repositories", &["materials"]),
    ("needs", &["depends_on", "depends", "dependencies", "requires", "after"]),
    ("run", &["script", "command", "commands", "cmd", "sh"]),
    ("steps", &["tasks"]),
    ("runs_on", &["tags", "labels", "agent", "resources"]),
    ("env", &["variables", "vars", "environment_variables", "environment"]),
    ("params", &["parameters"]),
    ("retries", &["retry"]),
    ("timeout", &["timeout-minutes", "timeout_in_minutes"]),
    ("git", &["url", "repo", "repository"]),
    ("allow_failure", &["continue-on-error", "soft_fail", "failure"]),
    ("dir", &["working-directory", "working_directory", "directory"]),
    ("lock", &["resource_group", "concurrency", "concurrency_group"]),
    ("image", &["container"]),
    ("matrix", &["strategy"]),
    ("shards", &["parallel", "parallelism", "run_instances"]),
    ("keep", &["expire_in", "retention-days"]),
    ("paths", &["changes", "path"]),
    ("events", &["event"]),
    ("branches", &["branch", "refs"]),
    ("stage", &["job"]),
];

const CONDITIONS: &str = "write `only` or `except`, as in `only: { branches: [main], events: [push] }`";

/// Their key, one of ours that shows where it stands, and the advice.
const ADVICE: &[(&str, &str, &str)] = &[
    ("if", "only", "write `only` or `except` for a condition, or `when: always` or `when: failed`"),
    ("if", "when", "a step takes `when: always` or `when: failed`; a condition goes in the stage's `only`"),
    ("if", "variables", "write `variables`, as in `variables: { DEPTH: full }`"),
    ("rules", "only", CONDITIONS),
    ("workflow", "stages", "choose refs in `source`, and give stages an `only`, also through `defaults`"),
    ("on", "stages", "write `source` for pushes, tags and pull requests, and `triggers` for schedules"),
    ("before_script", "steps", "make it the first of the stage's `steps`"),
    ("before_script", "timeout", "put it in a script that the stages call, or share it with a YAML anchor"),
    ("after_script", "steps", "make it the last of the stage's `steps`, with `when: always`"),
    ("after_script", "timeout", "give each stage a last step with `when: always`"),
    ("after_script", "stages", "give each stage a last step with `when: always`"),
    ("before_script", "stages", "make it the first of each stage's `steps`"),
    ("post", "steps", "add `steps` with `when: always` or `when: failed`"),
    ("run_if", "when", "write `when: always` or `when: failed`"),
    ("stage", "needs", "list the stages that come first in `needs`"),
    ("interruptible", "needs", "write `cancel_older: true` in `source`"),
    ("outputs", "needs", "a step writes `KEY=value` to the file `$PIPELINE_OUTPUT`"),
    ("uses", "run", "there are no actions; the source is checked out already, and `run` or `image` does the rest"),
    ("image", "defaults", "write `defaults: { image: … }`"),
    ("services", "defaults", "write `defaults: { services: … }`"),
    ("cache", "defaults", "write `defaults: { cache: … }`"),
];

/// Our key among `keys` that means the same.
pub fn synonym<'k>(theirs: &str, keys: &[&'k str]) -> Option<&'k str> {
    let mut ours = SYNONYMS.iter().filter(|(_, others)| others.contains(&theirs));
    ours.find_map(|(ours, _)| keys.iter().copied().find(|key| key == ours))
}

/// For a key whose place is taken by more than another name.
pub fn advice(theirs: &str, keys: &[&str]) -> Option<&'static str> {
    ADVICE.iter().find(|(key, beside, _)| *key == theirs && keys.contains(beside)).map(|(.., advice)| *advice)
}
