//! Which goals of a Makefile build and test, as far as names tell.

use std::collections::{BTreeMap, BTreeSet};

/// A goal is left out if it leads to one whose name has any of these words.
const NO_BUILDS: &str = "install uninstall deploy deployment redeploy undeploy release publish push upload ship prod \
                         production live apply destroy provision migrate run serve start watch";

#[derive(Default)]
pub struct Makefile<'a> {
    first: Option<&'a str>,
    /// Its prerequisites, and what its recipe hands to another make.
    leads_to: BTreeMap<&'a str, Vec<&'a str>>,
}

impl<'a> Makefile<'a> {
    pub fn read(text: &'a str) -> Self {
        let mut file = Self::default();
        let mut targets = Vec::new();
        let mut is_continued = false;
        for line in text.lines().map(|line| line.split('#').next().unwrap_or_default()) {
            let next = match line.split_once(':') {
                _ if is_continued => Some(line),
                _ if line.starts_with(['\t', ' ']) => {
                    ["$(MAKE) ", "${MAKE} ", "make "].iter().find_map(|it| line.split_once(it)).map(|(_, goals)| goals)
                }
                Some((names, rest)) if !names.contains('=') && !rest.trim_start_matches(':').starts_with('=') => {
                    targets = names.split_whitespace().filter(|name| !name.starts_with('.')).collect();
                    Some(rest)
                }
                _ => None,
            };
            let Some(next) = next else { continue };
            is_continued = next.ends_with('\\');
            let next = next.trim_end_matches('\\');
            file.first = file.first.or(targets.first().copied());
            targets.iter().for_each(|target| file.leads_to.entry(target).or_default().extend(next.split_whitespace()));
        }
        file
    }

    /// One that builds and one that tests, if there are such.
    pub fn harmless_goals(&self) -> impl Iterator<Item = &'a str> {
        let first_of = |names: &[&'a str]| names.iter().copied().find(|name| self.is_harmless(name));
        // A first goal that is made from no file is a command, and may do anything.
        let first = self.first.filter(|first| self.reached_from(first).iter().any(|name| name.contains(['.', '$'])));
        let build = first_of(&["build", "all", "dist", "compile", "default"]).or_else(|| first_of(first.as_slice()));
        let test = first_of(&["test", "check"]);
        build.filter(|build| Some(*build) != test).into_iter().chain(test)
    }

    fn is_harmless(&self, goal: &'a str) -> bool {
        let is_suspect = |name: &&str| {
            let mut words = name.split(['-', '_', '/']).filter(|_| !name.contains('.'));
            words.any(|word| NO_BUILDS.split(' ').any(|suspect| word == suspect))
        };
        self.leads_to.contains_key(goal) && !self.reached_from(goal).iter().any(is_suspect)
    }

    fn reached_from(&self, goal: &'a str) -> BTreeSet<&'a str> {
        let mut reached = BTreeSet::new();
        let mut due = vec![goal];
        while let Some(name) = due.pop() {
            if reached.insert(name) {
                due.extend(self.leads_to.get(name).into_iter().flatten());
            }
        }
        reached
    }
}
