//! Pipelines that feed pipelines, and which of their runs belong together.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Artifact;
use crate::definition::Source;
use crate::ids::RunName;

/// All that a run is made of, itself included: for each pipeline the number of a run, and for each
/// branch of a repository a commit. Two runs belong together if they agree on all that both name.
pub type Lineage = BTreeMap<String, String>;

/// What a run takes from the pipelines before it, pinned when it is created.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Upstream {
    /// The run of each direct upstream pipeline.
    pub runs: BTreeMap<String, i64>,
    /// Theirs, each named `PIPELINE/ARTIFACT`.
    pub artifacts: Vec<Artifact>,
    pub lineage: Lineage,
}

impl Upstream {
    pub fn taken(&self) -> impl Iterator<Item = RunName> {
        self.runs.iter().map(|(pipeline, number)| RunName { pipeline: pipeline.clone(), number: *number })
    }
}

/// A commit of a pipeline's own branch that went into its upstream runs.
pub struct SharedCommit {
    /// Its key in the lineage.
    pub key: String,
    pub commit: String,
    /// Has the paths that the pipeline which built it watches.
    pub watcher: Source,
    /// It watches its own file too.
    pub files: Vec<String>,
}

impl Source {
    fn lineage_prefix(&self, git_ref: &str) -> String {
        format!("git {} {git_ref} ", self.git.place())
    }

    /// Runs must agree on the commit under this key. Pipelines that watch different paths cannot be
    /// expected to, so the paths are part of it.
    pub fn lineage_key(&self, git_ref: &str) -> String {
        format!("{}{}", self.lineage_prefix(git_ref), serde_json::json!([self.paths, self.ignore_paths]))
    }

    pub fn commits_in(&self, lineage: &Lineage, git_ref: &str) -> Vec<SharedCommit> {
        let prefix = self.lineage_prefix(git_ref);
        let shared = |(key, commit): (&String, &String)| {
            let (paths, ignore_paths) = serde_json::from_str(key.strip_prefix(&prefix)?).ok()?;
            let watcher = Source { paths, ignore_paths, ..Source::default() };
            Some(SharedCommit { key: key.clone(), commit: commit.clone(), watcher, files: Vec::new() })
        };
        lineage.iter().filter_map(shared).collect()
    }
}

/// A passed run that could feed another.
#[derive(Debug, Clone)]
pub struct Candidate {
    pub pipeline: String,
    pub number: i64,
    pub lineage: Lineage,
    pub artifacts: Vec<Artifact>,
}

/// Bounds the search. Runs that belong together are nearly always among the first few tried.
const MAX_TRIES: usize = 200_000;

/// One run of each pipeline, such that all belong together and agree with `required`. Each list is
/// newest first, and the newest that fit are taken.
pub fn choose(candidates: &[Vec<Candidate>], required: &Lineage) -> Option<Upstream> {
    fn search<'a>(
        lists: &'a [Vec<Candidate>],
        so_far: &Lineage,
        tries: &mut usize,
    ) -> Option<(Vec<&'a Candidate>, Lineage)> {
        let Some((list, rest)) = lists.split_first() else { return Some((Vec::new(), so_far.clone())) };
        list.iter().find_map(|candidate| {
            *tries += 1;
            let agrees =
                candidate.lineage.iter().all(|(key, value)| so_far.get(key).is_none_or(|known| known == value));
            let joined = (agrees && *tries <= MAX_TRIES)
                .then(|| so_far.iter().chain(&candidate.lineage).map(|(k, v)| (k.clone(), v.clone())).collect())?;
            search(rest, &joined, tries).map(|(chosen, lineage)| ([vec![candidate], chosen].concat(), lineage))
        })
    }
    let (chosen, lineage) = search(candidates, required, &mut 0)?;
    let named = |run: &&Candidate| {
        run.artifacts
            .iter()
            .map(|it| Artifact { name: format!("{}/{}", run.pipeline, it.name), ..it.clone() })
            .collect::<Vec<_>>()
    };
    Some(Upstream {
        runs: chosen.iter().map(|run| (run.pipeline.clone(), run.number)).collect(),
        artifacts: chosen.iter().flat_map(named).collect(),
        lineage,
    })
}

/// The cycle that `start` would be in, given what feeds each pipeline. It ends with `start` again.
pub fn cycle<'a>(start: &'a str, feeders: &'a BTreeMap<String, Vec<String>>) -> Option<Vec<&'a str>> {
    let mut paths = std::collections::VecDeque::from([vec![start]]);
    let mut seen = std::collections::BTreeSet::new();
    while let Some(path) = paths.pop_front() {
        for feeder in feeders.get(*path.last()?).into_iter().flatten().filter(|feeder| seen.insert(feeder.as_str())) {
            let longer = [&path[..], &[feeder.as_str()]].concat();
            if feeder == start {
                return Some(longer);
            }
            paths.push_back(longer);
        }
    }
    None
}
