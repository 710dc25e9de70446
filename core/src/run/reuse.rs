//! Work that need not be done again: what makes two attempts the same, and which stages share a workspace.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Identity, RunState};
use crate::dag::Plan;
use crate::definition::built_in::{BuiltIn, Kind};
use crate::definition::container::Container;
use crate::definition::{Action, Definition, Stage, Step, UNTRUSTED, When};
use crate::formats::shebang::Interpreter;
use crate::ids::Digest;
use crate::names::{RUN_URL_VARIABLE, RUN_VARIABLES};
use crate::text::patterns::{Patterns, glob, inclusions, is_pattern};
use crate::variables::{Scope, names_in};

/// `pipeline run` sets this anew each time, and it changes no result.
pub const LOCAL_RUN_VARIABLE: &str = "PIPELINE_LOCAL_RUN";

/// All that an attempt's result depends on, each part under its name for people.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint(pub BTreeMap<String, Digest>);

impl Fingerprint {
    pub fn add(&mut self, part: String, value: impl Serialize) {
        self.0.insert(part, Digest::of(json!(value).to_string()));
    }

    pub fn key(&self) -> Digest {
        Digest::of(json!(self).to_string())
    }

    pub fn changes_since(&self, earlier: &Self) -> Vec<String> {
        let gone = earlier.0.keys().filter(|part| !self.0.contains_key(*part));
        self.0
            .iter()
            .filter(|(part, digest)| earlier.0.get(*part) != Some(digest))
            .map(|(part, _)| part)
            .chain(gone)
            .cloned()
            .collect()
    }
}

impl Stage {
    /// Why a stage with `reuse` runs whatever has passed before.
    pub fn why_not_reusable(&self) -> Option<String> {
        let reuse = self.reuse.as_ref()?;
        if self.has_side_effects()
            || self.needs_approval
            || self.is_manual
            || self.when != When::Passed
            || self.fleet_names().next().is_some()
        {
            return Some("it may have side effects".into());
        }
        if self.steps.iter().filter_map(Step::built_in).any(BuiltIn::reads_history) {
            return Some("its result depends on earlier runs".into());
        }
        let unmatched = inclusions(&reuse.paths).find(|path| !reuse.sources.contains_key(*path));
        unmatched.map(|path| format!("`{path}` in `reuse` matches no file of the commit"))
    }
}

impl Plan {
    /// The stage after which this one's workspace is named. A stage takes over the path of a need with the same
    /// cache, so that a virtualenv works in both. Only one stage can, since several might run at once.
    pub fn workspace_owner(&self, mut stage: usize) -> usize {
        let giver = |stage: usize| {
            let shares = |need: &usize| self.stage(*need).caches.iter().any(|it| self.stage(stage).caches.contains(it));
            self.dag.needs(stage).filter(shares).min()
        };
        while let Some(need) = giver(stage).filter(|need| (0..stage).all(|earlier| giver(earlier) != Some(*need))) {
            stage = need;
        }
        stage
    }
}

impl Identity {
    /// The scopes whose results a run may reuse. Its own results are stored under the last scope.
    /// The results of a fork's run serve only that fork.
    pub fn reuse_scopes(&self) -> Vec<String> {
        let fork = self.pin.as_ref().filter(|pin| pin.is_untrusted);
        let own = fork.map(|pin| pin.git_ref.clone().unwrap_or(pin.root.commit.to_string()));
        [String::new()].into_iter().chain(own).collect()
    }
}

impl RunState {
    /// `None` for a stage that is never reused. The server adds what only it knows.
    pub fn fingerprint(&self, plan: &Plan, identity: &Identity, position: usize) -> Option<Fingerprint> {
        let stage = plan.stage(position);
        let reuse = stage.reuse.as_ref().filter(|_| stage.why_not_reusable().is_none())?;
        let mut parts =
            Fingerprint(reuse.sources.iter().map(|(path, digest)| (format!("source `{path}`"), *digest)).collect());
        let runs_on: Vec<_> = stage.runs_on.iter().filter(|label| *label != UNTRUSTED).collect();
        let Stage { steps, folder, artifacts, reports, container, timeout, .. } = stage;
        parts.add("the definition".into(), (steps, folder, artifacts, reports, container, timeout, runs_on));
        let own = self.own_scope(plan, identity, position, &|_| None);
        for (name, value) in own.plain.iter().filter(|(name, _)| *name != LOCAL_RUN_VARIABLE) {
            parts.add(format!("variable `{name}`"), value);
        }
        for (name, texts) in &own.expansions {
            parts.add(format!("the `expand` of `{name}`"), texts);
        }
        // A variable that describes the run counts only if the stage is seen to use it.
        let used = variables_used(stage, &own);
        let all = self.scope(plan, identity, position, &|_| None);
        for name in used.iter().filter(|name| !own.plain.contains_key(*name)) {
            let of_this_run = (name == RUN_URL_VARIABLE).then(|| identity.name.to_string());
            parts.add(format!("variable `{name}`"), of_this_run.as_ref().or(all.plain.get(name)));
        }
        let further = (&stage.dir, &stage.secret_variables, &stage.artifact_options);
        if further != (&None, &BTreeMap::new(), &BTreeMap::new()) {
            parts.add("`dir`, or the options of secrets and artifacts".into(), further);
        }
        if !stage.checkout.is_default() {
            parts.add("the key `checkout`".into(), &stage.checkout);
        }
        // Version 0.1.0 could pass these wrongly, so its results must not be reused.
        let has_shebang =
            |step: &Step| matches!(&step.action, Action::Run(script) if Interpreter::of(script).is_some());
        if !stage.caches.is_empty() || steps.iter().any(has_shebang) {
            parts.add("the handling of caches and `#!` lines".into(), 2);
        }
        if stage.built_in_steps(Kind::PuppetCheck).next().is_some() {
            parts.add("what `puppet_check` checks".into(), 2);
        }
        // A built-in step may ask for those of any host.
        if steps.iter().any(|step| step.built_in().is_some()) {
            parts.add("the settings".into(), &stage.settings);
        }
        let inputs = self.inputs(plan, identity, position);
        parts.0.extend(inputs.into_iter().map(|input| (format!("input `{}`", input.name), input.digest)));
        Some(parts)
    }
}

/// The variables that the stage uses outside its scripts, and those of [`RUN_VARIABLES`] that a step mentions.
fn variables_used(stage: &Stage, scope: &Scope) -> BTreeSet<String> {
    let of_steps =
        stage.steps.iter().flat_map(|step| step.options.expansions.values().flatten().chain(&step.options.dir));
    let images = stage.container.iter().flat_map(Container::images).chain(stage.step_images());
    let paths = stage.artifacts.values().chain([&stage.reports.junit, &stage.reports.access_log]).flatten();
    let texts = of_steps.chain(images.map(|image| &image.name)).chain(paths).chain(&stage.dir);
    let mentioned = RUN_VARIABLES.into_iter().filter(|name| stage.steps.iter().any(|step| step.mentions(name)));
    let mut used = scope.used_names();
    used.extend(texts.flat_map(|text| names_in(text).unwrap_or_default()).chain(mentioned.map(String::from)));
    used
}

impl Definition {
    pub fn has_reuse(&self) -> bool {
        self.stages.iter().any(|stage| stage.reuse.is_some())
    }

    /// `tree` has each file of the commit and of its submodules, with its mode and id.
    pub fn pin_sources(&mut self, tree: &BTreeMap<String, String>) {
        let mut known: BTreeMap<(String, Vec<String>), Option<Digest>> = BTreeMap::new();
        for stage in &mut self.stages {
            // These may also come in an input, so they need not match.
            let named = stage.steps.iter().filter_map(Step::built_in).flat_map(BuiltIn::named_paths);
            let named: Vec<String> = named.map(|path| stage.path_from_top(path)).collect();
            let Some(reuse) = &mut stage.reuse else { continue };
            let has_exclusions = inclusions(&reuse.paths).count() < reuse.paths.len();
            let filter = if has_exclusions { &reuse.paths[..] } else { &[] };
            let listed = inclusions(&reuse.paths).map(|path| (path, filter));
            let source = |(path, filter): (&String, &[String])| {
                let digest = known.entry((path.clone(), filter.into()));
                Some((path.clone(), (*digest.or_insert_with(|| digest_of(tree, path, &Patterns::of_paths(filter))))?))
            };
            reuse.sources = listed.chain(named.iter().map(|path| (path, &[][..]))).filter_map(source).collect();
        }
    }
}

/// A pattern also stands for all that is in a folder which it matches, and a submodule that is not checked
/// out for all that is in it.
fn digest_of(tree: &BTreeMap<String, String>, pattern: &str, filter: &Patterns) -> Option<Digest> {
    let pattern = crate::text::paths::folder_name(pattern);
    let start = pattern.split('/').take_while(|part| !is_pattern(part)).collect::<Vec<_>>().join("/");
    let matcher = glob(&pattern).ok()?.compile_matcher();
    let with_folders = |path: &str| path.match_indices('/').map(|(at, _)| at).chain([path.len()]).collect::<Vec<_>>();
    let is_named = |path: &str| {
        pattern.is_empty()
            || with_folders(path).into_iter().any(|end| path[..end] == pattern || matcher.is_match(&path[..end]))
    };
    let below = tree.range(start.clone()..).take_while(|(path, _)| path.starts_with(&start));
    let above = with_folders(&start).into_iter().filter_map(|end| tree.get_key_value(&start[..end]));
    let found: Vec<_> = below
        .filter(|(path, about)| is_named(path) || (start != pattern && about.starts_with("16")))
        .chain(above)
        .filter(|(path, _)| !filter.excludes(path))
        .collect();
    (!found.is_empty()).then(|| Digest::of(json!(found).to_string()))
}
