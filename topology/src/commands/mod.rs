//! `.commands` files. One is played through on a copy of the topology before any of it is carried out.

mod define;
mod effect;
mod syntax;

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::ids::Digest;
use pipeline_core::text::wording::suggest;
use pipeline_core::time::Timestamp;

use self::define::Scope;
pub use self::effect::{Instruction, Mail, Operation, TMP};
use self::syntax::Line;
use crate::findings::Finding;
use crate::findings::{Findings, Word};
use crate::model::Model;
use crate::model::Script;
use crate::sources::{self, Project};
use crate::state::Topology;

/// Counted across all the files that one executes.
const MAX_LINES: usize = 10_000;
const MAX_DEPTH: usize = 20;
const ENDING: &str = ".commands";

/// What is wrong with a line, and what to do.
type Fault = (String, String);

fn fault<T>(message: impl Into<String>, help: impl Into<String>) -> Result<T, Fault> {
    Err((message.into(), help.into()))
}

/// What the model does not say.
#[derive(Debug, Clone, Default)]
pub struct CommandContext {
    pub now: Timestamp,
    /// Random, for `$(UUID)`.
    pub seed: Digest,
    /// `None` in a check, which knows neither the targets nor what will be deployed.
    pub targets: Option<BTreeSet<String>>,
    pub has_recipients: bool,
}

/// A line with its variables filled in, and what it asks for.
#[derive(Debug, Clone)]
pub struct Order {
    pub place: String,
    pub text: String,
    pub instruction: Instruction,
}

impl Script {
    /// For one that is not among the model's.
    pub fn of(shown: &str, bytes: &[u8]) -> Result<Self, Vec<Finding>> {
        let mut findings = Findings::default();
        sources::decode("", shown.into(), Some(bytes), &mut findings).map(Self).ok_or_else(|| findings.located())
    }

    /// All that it would do to this topology, or all that is wrong with it.
    pub fn orders(
        &self,
        model: &Model,
        topology: &Topology,
        around: &CommandContext,
    ) -> Result<Vec<Order>, Vec<Finding>> {
        let interpreter = Interpreter::through(self, model, topology.clone(), around);
        if interpreter.findings.has_errors() { Err(interpreter.findings.located()) } else { Ok(interpreter.orders) }
    }
}

impl Model {
    /// With or without its ending.
    pub fn script(&self, name: &str) -> Result<&Script, Fault> {
        let stem = name.strip_suffix(ENDING).unwrap_or(name);
        let help = || suggest(stem, "commands files", self.commands.keys().map(String::as_str));
        self.commands.get(stem).ok_or_else(|| {
            (format!("there is no commands file `{}`", pipeline_core::text::wording::shortened(stem)), help())
        })
    }
}

pub(super) fn scripts(project: &mut Project<'_>) -> BTreeMap<String, Script> {
    let mut scripts = BTreeMap::new();
    for name in project.within("commands").filter(|name| !name.starts_with('.')) {
        let path = format!("commands/{name}");
        match name.strip_suffix(ENDING) {
            Some(stem) => scripts.extend(project.source(&path).map(|source| (stem.into(), Script(source)))),
            None => project.findings.error(
                "commands-file",
                &project.whole(&path),
                "this is no commands file",
                "end its name with `.commands`",
            ),
        }
    }
    scripts
}

/// A file may count on what one other has made, or on the file that executes it.
pub(super) fn check_all(model: &Model, findings: &mut Findings) {
    let mut declared = Topology::default();
    let around = CommandContext { has_recipients: true, ..CommandContext::default() };
    declared.declare_undeployed(model);
    let plays =
        model.commands.values().map(|script| (script, Interpreter::through(script, model, declared.clone(), &around)));
    let (faulty, sound): (Vec<_>, Vec<_>) = plays.partition(|(_, interpreter)| interpreter.findings.has_errors());
    for (script, interpreter) in faulty {
        let serves = |(_, other): &(_, Interpreter<'_>)| {
            other.executed.contains(&script.0.path)
                || !Interpreter::through(script, model, other.topology.clone(), &around).findings.has_errors()
        };
        if !findings.has_gaps && !findings.is_full() && !sound.iter().any(serves) {
            findings.absorb(interpreter.findings);
        }
    }
}

struct Interpreter<'a> {
    model: &'a Model,
    around: &'a CommandContext,
    topology: Topology,
    findings: Findings,
    orders: Vec<Order>,
    executed: BTreeSet<String>,
    lines: usize,
}

impl<'a> Interpreter<'a> {
    fn through(script: &Script, model: &'a Model, topology: Topology, around: &'a CommandContext) -> Self {
        let mut interpreter = Self {
            model,
            around,
            topology,
            findings: Default::default(),
            orders: Default::default(),
            executed: Default::default(),
            lines: Default::default(),
        };
        interpreter.file(script, &[]);
        interpreter
    }

    fn file(&mut self, Script(source): &Script, callers: &[&str]) {
        let mut scope = Scope::default();
        let callers = [callers, &[&source.path]].concat();
        self.executed.insert(source.path.clone());
        for line in syntax::lines(source) {
            self.lines += 1;
            if self.lines == MAX_LINES + 1 {
                self.findings.error(
                    "limit",
                    &line,
                    format!("more than {MAX_LINES} lines would be run"),
                    "run fewer at a time",
                );
            }
            if self.lines > MAX_LINES {
                return;
            } else if let Err((message, help)) = self.line(&line, &mut scope, &callers) {
                self.findings.error("command", &line, message, help);
            }
        }
    }

    fn line(&mut self, line: &Word, scope: &mut Scope, callers: &[&str]) -> Result<(), Fault> {
        if let Some(definition) = crate::syntax::after(&line.text, "define") {
            return scope.define(definition, &self.topology, self.around, self.lines);
        }
        // It uses an index that no instance has.
        let Some(text) = scope.fill(&line.text, self.around, self.lines)? else { return Ok(()) };
        match syntax::read(&text)? {
            Line::Execute(name) => {
                let script = self.model.script(name)?;
                if callers.contains(&script.0.path.as_str()) {
                    let circle = [callers, &[&script.0.path]].concat().join(" > ");
                    return fault(format!("`execute` goes round in a circle: {circle}"), "remove one of these lines");
                } else if callers.len() > MAX_DEPTH {
                    return fault(format!("`execute` goes at most {MAX_DEPTH} deep"), "join some of the files");
                }
                self.file(script, callers);
            }
            Line::Do(instruction) => {
                self.topology.admit(&instruction, self.model, self.around)?;
                self.topology.obey(&instruction, self.model);
                self.topology.assume_done();
                self.orders.push(Order { place: line.place(), text, instruction });
            }
        }
        Ok(())
    }
}
