//! What each instance is due, as a topology stands at one moment.
//!
//! Importers hear that an exporter goes before it is stopped, and that one has come after it has started.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::Variables;

use crate::executor::{Change, Task};
use crate::lists::split;
use crate::recipes::Action;
use crate::state::{Goal, Import, Instance, Offers, Spec, State, Topology, parent_of};

/// A step that had better wait for others is still taken once nothing else can be.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Priority {
    Now,
    DownIfStuck,
    UpIfStuck,
}

pub struct Planner<'a> {
    topology: &'a Topology,
    externals: &'a Offers,
    renews: bool,
    aims: BTreeMap<&'a str, Goal>,
    /// Those that run, and go on running.
    staying: BTreeSet<&'a String>,
    offers: Offers,
    /// For each exporter, the importers that still count on it.
    holders: BTreeMap<&'a str, Vec<&'a str>>,
    /// The prefixes of those that are yet to be started or renewed.
    coming: BTreeSet<&'a str>,
    /// The hosts on which something is yet to be stopped or removed.
    clearing: BTreeSet<&'a str>,
}

impl Topology {
    /// The descendants that stop and go with it, with no step of their own. A host has none.
    pub(super) fn carried_by(&self, top: &str) -> Vec<String> {
        let host = self.host_path(top).filter(|host| *host != top);
        let is_carried = |path: &String| path != top && host.is_some() && self.host_path(path) == host;
        self.subtree(top).into_iter().filter(is_carried).collect()
    }
}

impl Instance {
    /// Another component has taken its path.
    fn is_replaced(&self) -> bool {
        self.deployed.as_ref().is_some_and(|spec| spec.component != self.component)
    }

    fn staleness(&self) -> Option<&'static str> {
        let (old, new) = self.deployed.as_ref().zip(self.wanted.as_ref()).filter(|(old, new)| old != new)?;
        Some(match old.recipe == new.recipe {
            false => "its recipe has changed",
            true if old.imports != new.imports => "its imports have changed",
            true => "its values have changed",
        })
    }

    fn cannot_come_up(&self) -> bool {
        [Action::Deploy, Action::Start, Action::Stop].into_iter().any(|action| self.has_failed(action))
    }
}

impl<'a> Planner<'a> {
    pub fn of(topology: &'a Topology, externals: &'a Offers, renews: bool) -> Self {
        let mut planner = Self {
            topology,
            externals,
            renews,
            aims: Default::default(),
            staying: Default::default(),
            offers: Default::default(),
            holders: Default::default(),
            coming: Default::default(),
            clearing: Default::default(),
        };
        for (path, it) in &topology.instances {
            let above = parent_of(path).map_or(Goal::Started, |parent| planner.aim(parent));
            let aim = match it.goal.min(above) {
                _ if it.is_replaced() => Goal::NotDeployed,
                Goal::Stopped if it.is_host() => Goal::Started,
                aim => aim,
            };
            planner.aims.insert(path, aim);
            planner
                .staying
                .extend((aim == Goal::Started && it.state == State::Started && !it.restarts).then_some(path));
        }
        loop {
            planner.offers = topology.offers(planner.staying.iter().copied());
            let falls = |path: &&String| {
                !topology.instances[*path].is_host()
                    && (!planner.is_parent_ready(path) || planner.missing(path).is_some())
            };
            let fallen: BTreeSet<&String> = planner.staying.iter().copied().filter(falls).collect();
            if fallen.is_empty() {
                break;
            }
            planner.staying = &planner.staying - &fallen;
        }
        topology.instances.iter().for_each(|(path, it)| planner.note(path, it));
        planner
    }

    fn note(&mut self, path: &'a String, it: &'a Instance) {
        let stays = self.staying.contains(path);
        for (prefix, exporters) in &it.told {
            let is_needed =
                it.deployed.as_ref().and_then(|it| it.imports.get(prefix)).is_some_and(|it| !it.is_optional);
            if if stays { !it.has_failed(Action::Update) } else { is_needed || it.state == State::Starting } {
                exporters.keys().for_each(|exporter| self.holders.entry(exporter).or_default().push(path));
            }
        }
        if self.is_coming(path) {
            self.coming.extend(it.wanted.iter().flat_map(|spec| spec.exports.keys()).map(|full| split(full).0));
        }
        let is_leaving =
            it.deployed.is_some() && self.aim(path) == Goal::NotDeployed && !it.has_failed(Action::Undeploy);
        self.clearing.extend(self.topology.host_path(path).filter(|_| is_leaving));
    }

    /// Its goal, as far as its ancestors allow.
    pub fn aim(&self, path: &str) -> Goal {
        self.aims[path]
    }

    fn stays(&self, path: &str) -> bool {
        self.topology.instances.get_key_value(path).is_some_and(|(path, _)| self.staying.contains(path))
    }

    fn is_parent_ready(&self, path: &str) -> bool {
        parent_of(path).is_none_or(|parent| self.stays(parent))
    }

    fn is_coming(&self, path: &str) -> bool {
        let it = &self.topology.instances[path];
        self.aim(path) == Goal::Started
            && !it.cannot_come_up()
            && (!self.stays(path) || (self.renews && it.staleness().is_some()))
    }

    /// Nothing that it stands on or must import is about to change.
    fn is_settled(&self, path: &str, spec: &Spec) -> bool {
        let mut needed = spec.imports.iter().filter(|(_, import)| !import.is_optional && !import.is_external);
        !needed.any(|(prefix, _)| self.coming.contains(prefix.as_str()))
            && !parent_of(path).is_some_and(|it| self.is_coming(it))
    }

    fn exporters(&self, path: &str, prefix: &str, import: &Import) -> impl Iterator<Item = (&String, &Variables)> {
        let offers = if import.is_external { self.externals } else { &self.offers };
        offers.get(prefix).into_iter().flatten().filter(move |(exporter, _)| *exporter != path)
    }

    /// A prefix that it cannot run without, and that nothing exports.
    pub fn missing(&self, path: &str) -> Option<&'a str> {
        let mut imports = self.topology.instances[path].deployed.as_ref()?.imports.iter();
        let is_missing =
            |(prefix, it): &(&String, &Import)| !it.is_optional && self.exporters(path, prefix, it).next().is_none();
        imports.find(is_missing).map(|(prefix, _)| prefix.as_str())
    }

    fn imports(&self, path: &str, spec: &Spec) -> Offers {
        let of = |(prefix, import): (&String, &Import)| {
            let is_asked = |name: &String| import.names.contains(name) || import.names.contains("*");
            let asked = |all: &Variables| all.clone().into_iter().filter(|(name, _)| is_asked(name)).collect();
            (prefix.clone(), self.exporters(path, prefix, import).map(|(it, all)| (it.clone(), asked(all))).collect())
        };
        spec.imports.iter().map(of).collect()
    }

    /// One of each component at a time, so that the others go on serving, and none after one has failed.
    pub fn renewals(&self, is_stuck: bool) -> Vec<String> {
        let is_down = |path: &String| self.aim(path) == Goal::Started && !self.stays(path);
        let barring =
            self.topology.instances.iter().filter(|(path, it)| it.cannot_come_up() || (is_down(path) && !is_stuck));
        let mut barred: BTreeSet<&String> = barring.map(|(_, it)| &it.component).collect();
        let is_due = |path: &&&String| {
            let it = &self.topology.instances[**path];
            let is_ready = || is_stuck || it.wanted.as_ref().is_some_and(|spec| self.is_settled(path, spec));
            self.renews && it.staleness().is_some() && is_ready() && barred.insert(&it.component)
        };
        self.staying.iter().filter(is_due).map(|path| (*path).clone()).collect()
    }

    /// Whether some importer has yet to let go of it, or of what goes with it.
    fn is_held(&self, path: &str) -> bool {
        let going: BTreeSet<String> = self.topology.carried_by(path).into_iter().chain([path.into()]).collect();
        going.iter().filter_map(|it| self.holders.get(it.as_str())).flatten().any(|holder| !going.contains(*holder))
    }

    /// Whether all within it that needs a step of its own has been undeployed.
    fn is_vacated(&self, path: &str, it: &Instance) -> bool {
        let takes_all = it.is_host() && it.placement.borrowed.is_none();
        self.topology.subtree(path).iter().filter(|other| *other != path).all(|other| {
            let inner = &self.topology.instances[other];
            let is_own_step = inner.is_host() || (it.is_host() && parent_of(other) == Some(path));
            inner.deployed.is_none()
                || !is_own_step
                || (takes_all && !inner.is_host() && inner.has_failed(Action::Undeploy))
        })
    }

    /// Its next step, with whether that should be taken now, and why.
    fn step(&self, path: &str, host: &str) -> Option<(Action, bool, String)> {
        let it = &self.topology.instances[path];
        let aim = self.aim(path);
        let parent = parent_of(path).map(|parent| (parent, &self.topology.instances[parent]));
        let carrier = parent.filter(|(_, parent)| !parent.is_host() && !it.is_host()).map(|(path, _)| path);
        if self.stays(path) {
            return (!it.is_host()).then(|| (Action::Update, true, String::new()));
        }
        if it.state == State::Started && !it.is_host() {
            let why = match self.missing(path) {
                _ if aim != Goal::Started => String::new(),
                _ if it.is_in_doubt => "its last step was cut off or failed".into(),
                Some(prefix) if !it.restarts => format!("nothing exports `{prefix}` any more"),
                _ => it.staleness().unwrap_or_default().into(),
            };
            return carrier.is_none_or(|it| self.stays(it)).then(|| (Action::Stop, !self.is_held(path), why));
        }
        if aim == Goal::NotDeployed {
            let is_own = it.deployed.is_some() && carrier.is_none_or(|carrier| self.aim(carrier) != Goal::NotDeployed);
            let why = if it.is_replaced() { format!("a `{}` takes its place", it.component) } else { String::new() };
            return (is_own && self.is_vacated(path, it)).then(|| (Action::Undeploy, !self.is_held(path), why));
        }
        let wanted = it.wanted.as_ref().filter(|_| !it.has_failed(Action::Stop))?;
        let is_time = self.is_settled(path, wanted) && !self.clearing.contains(host);
        if it.is_partial || it.deployed.as_ref().is_none_or(|deployed| self.renews && deployed != wanted) {
            let has_ground =
                parent.is_none_or(|(_, it)| it.deployed.is_some() && !it.is_partial && !it.state.is_changing());
            return has_ground.then(|| (Action::Deploy, is_time, it.staleness().unwrap_or_default().into()));
        }
        let can_start = aim == Goal::Started && self.is_parent_ready(path) && self.missing(path).is_none();
        can_start.then(|| (Action::Start, is_time, String::new()))
    }

    pub fn task(&self, path: &str, host: &str, priority: Priority) -> Option<Task> {
        let it = self.topology.instances.get(path).filter(|it| !it.state.is_changing())?;
        let (action, is_time, mut why) = self.step(path, host).filter(|(action, ..)| !it.has_failed(*action))?;
        let is_down = matches!(action, Action::Stop | Action::Undeploy);
        if priority
            != if is_time {
                Priority::Now
            } else if is_down {
                Priority::DownIfStuck
            } else {
                Priority::UpIfStuck
            }
        {
            return None;
        }
        let spec = if action == Action::Deploy { it.wanted.as_ref() } else { it.deployed.as_ref() }?;
        let mut imports = self.imports(path, spec);
        let mut change = None;
        if action == Action::Update {
            let first = first_change(&it.told, &imports)?;
            why = format!("{} has {}", first.path, if first.has_come { "come" } else { "gone" });
            imports = it.told.clone();
            let exporters = imports.entry(first.prefix.clone()).or_default();
            exporters.remove(&first.path);
            exporters.extend(first.has_come.then(|| (first.path.clone(), first.values.clone())));
            change = Some(first);
        }
        Some(Task { action, path: path.into(), why, spec: spec.clone(), host: host.into(), imports, change })
    }
}

/// Those that come go first, so that an importer is never left with none.
fn first_change(told: &Offers, now: &Offers) -> Option<Change> {
    let first = |these: &Offers, others: &Offers, has_come: bool| {
        let mut all = these.iter().flat_map(|(prefix, exporters)| exporters.iter().map(move |it| (prefix, it)));
        let (prefix, (path, values)) =
            all.find(|(prefix, (path, values))| others.get(*prefix).and_then(|it| it.get(*path)) != Some(values))?;
        Some(Change { prefix: prefix.clone(), path: path.clone(), values: values.clone(), has_come })
    };
    first(now, told, true).or_else(|| first(told, now, false))
}
