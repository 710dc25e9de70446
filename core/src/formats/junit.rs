//! JUnit XML, as tools really write it. Cases are counted one by one, since tools get their own totals wrong.

use std::collections::HashMap;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::diagnostic::LineError;
use crate::ids::Digest;
use crate::text::wording::printable;

pub const MAX_FILE_SIZE: u64 = 256 << 20;

/// The worst comes first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "TestOutcome")]
pub enum Outcome {
    Failed,
    Errored,
    Skipped,
    #[default]
    Passed,
}

impl Outcome {
    pub fn is_red(self) -> bool {
        self <= Self::Errored
    }

    /// For its word, mark and colour.
    pub fn status(self) -> crate::status::Status {
        use crate::status::Status;
        [Status::Failed, Status::Errored, Status::Skipped, Status::Passed][self as usize]
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Case {
    /// Its `classname`, or else its suite's name.
    pub class: String,
    pub name: String,
    pub outcome: Outcome,
    pub seconds: Option<f64>,
    /// The tool ran it again after a failure, and it passed.
    pub passed_on_rerun: bool,
    pub message: String,
    /// The trace, then what it printed. Only a case that did not pass has it.
    pub output: String,
}

impl Case {
    pub fn id(&self) -> String {
        if self.class.is_empty() || self.class == self.name {
            self.name.clone()
        } else {
            format!("{}::{}", self.class, self.name)
        }
    }

    /// Masks before it cuts, or a secret's first half could be left. Escape sequences are dropped.
    pub fn tidied(self, mask: &dyn Fn(&str) -> String) -> Self {
        // Twice, since dropping a sequence can both join a secret and change one.
        let mask = |text: &str| mask(&printable(&mask(text)));
        let line = |text: &str| both_ends(&mask(text).split_whitespace().collect::<Vec<_>>().join(" "), 400);
        let message = both_ends(&mask(self.message.trim()), 1000);
        let output = both_ends(&mask(self.output.trim()), 8000);
        Self { class: line(&self.class), name: line(&self.name), message, output, ..self }
    }
}

/// Stands for a test's id where many are kept.
pub fn key_of(id: &str) -> String {
    Digest::of(id).short()
}

/// Keeps both ends.
fn both_ends(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        return text.into();
    }
    format!(
        "{} … {}",
        &text[..text.floor_char_boundary(limit / 2)],
        &text[text.ceil_char_boundary(text.len() - limit / 2)..]
    )
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Counts {
    pub cases: usize,
    pub passed: usize,
    pub failed: usize,
    pub errored: usize,
    pub skipped: usize,
}

impl Counts {
    pub fn of(outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        let mut each = [0; 4];
        outcomes.into_iter().for_each(|outcome| each[outcome as usize] += 1);
        let [failed, errored, skipped, passed] = each;
        Self { cases: each.iter().sum(), passed, failed, errored, skipped }
    }
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} passed, {} failed", self.passed, self.failed)?;
        [(self.errored, "errored"), (self.skipped, "skipped")]
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, word)| write!(f, ", {count} {word}"))
    }
}

pub fn read(bytes: &[u8]) -> Result<Vec<Case>, LineError> {
    let text = decode(bytes);
    let line_at =
        |offset: u64| text.as_bytes()[..text.len().min(offset as usize)].iter().filter(|b| **b == b'\n').count() + 1;
    let mut reader = Reader::from_str(&text);
    let mut walk = Walk::default();
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    loop {
        match reader
            .read_event()
            .map_err(|error| LineError::new(line_at(reader.error_position()), printable(&error.to_string())))?
        {
            Event::Start(element) => walk.open(&element),
            Event::End(_) => walk.close(),
            Event::Text(text) => walk.text(&text),
            Event::CData(text) => walk.text(&text),
            Event::GeneralRef(name) => walk.text(&unescaped(&format!("&{};", &*name))),
            Event::Eof if !walk.open.is_empty() => {
                return Err(LineError::new(line_at(u64::MAX), "the file breaks off here"));
            }
            Event::Eof if !walk.is_report => {
                return Err(LineError::new(1, "this is not JUnit XML: it has no `testsuite`"));
            }
            Event::Eof => return Ok(walk.cases),
            _ => {}
        }
    }
}

/// Tools copy a test's output in as it is, stray bytes included.
fn decode(bytes: &[u8]) -> String {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(100)]).to_lowercase();
    crate::text::decode(bytes).unwrap_or_else(|bad| {
        match head.contains("iso-8859-1") || head.contains("windows-1252") {
            true => bytes.iter().copied().map(char::from).collect(),
            false => bad.text,
        }
    })
}

fn unescaped(text: &str) -> String {
    quick_xml::escape::unescape(text).map_or_else(|_| text.into(), String::from)
}

fn attribute(element: &BytesStart<'_>, name: &str) -> String {
    let mut attributes = element.attributes();
    attributes
        .with_checks(false)
        .flatten()
        .find(|it| it.key.as_ref() == name)
        .map(|it| unescaped(&it.value))
        .unwrap_or_default()
}

struct Suite {
    name: String,
    /// Its `tests` attribute.
    total: Option<usize>,
    /// How many cases came before it.
    start: usize,
}

enum Open {
    Suite(Suite),
    Case(Case),
    /// Its text belongs to the case.
    Output,
    Other,
}

#[derive(Default)]
struct Walk {
    open: Vec<Open>,
    cases: Vec<Case>,
    is_report: bool,
}

impl Walk {
    fn case(&mut self) -> Option<&mut Case> {
        self.open.iter_mut().rev().take(3).find_map(|open| if let Open::Case(case) = open { Some(case) } else { None })
    }

    fn open(&mut self, element: &BytesStart<'_>) {
        let name = element.local_name();
        let outcome = match name.as_ref() {
            "failure" => Some(Outcome::Failed),
            "error" => Some(Outcome::Errored),
            "skipped" => Some(Outcome::Skipped),
            _ => None,
        };
        self.is_report |= matches!(name.as_ref(), "testsuites" | "testsuite");
        let open = match (name.as_ref(), self.open.last_mut()) {
            ("testsuite", _) => Open::Suite(Suite {
                name: attribute(element, "name"),
                total: attribute(element, "tests").parse().ok(),
                start: self.cases.len(),
            }),
            ("testcase", parent) => {
                Open::Case(case(element, if let Some(Open::Suite(suite)) = parent { &suite.name } else { "" }))
            }
            ("error" | "failure", Some(Open::Suite(suite))) => {
                let name = "(the suite itself)".into();
                let message = attribute(element, "message");
                Open::Case(Case {
                    class: suite.name.clone(),
                    name,
                    message,
                    outcome: Outcome::Errored,
                    ..Case::default()
                })
            }
            ("flakyFailure" | "flakyError", Some(Open::Case(case))) => {
                case.passed_on_rerun = true;
                Open::Other
            }
            (name, Some(Open::Case(case))) if outcome.is_some() || matches!(name, "system-out" | "system-err") => {
                if let Some(outcome) =
                    outcome.filter(|outcome| *outcome < case.outcome || (outcome.is_red() && case.output.is_empty()))
                {
                    case.outcome = outcome;
                    case.message = attribute(element, "message");
                }
                case.output.truncate(case.output.trim_end().len());
                case.output += "\n\n";
                Open::Output
            }
            _ => Open::Other,
        };
        self.open.push(open);
    }

    fn text(&mut self, text: &str) {
        if matches!(
            self.open.last(),
            Some(Open::Output | Open::Case(Case { outcome: Outcome::Errored, seconds: None, .. }))
        ) && let Some(case) = self.case()
        {
            case.output += text;
        }
    }

    fn close(&mut self) {
        match self.open.pop() {
            Some(Open::Case(mut case)) => {
                case.passed_on_rerun &= case.outcome == Outcome::Passed;
                if !case.outcome.is_red() {
                    case.output = String::new();
                }
                self.cases.push(case);
            }
            Some(Open::Suite(suite)) => self.merge_reruns(&suite),
            _ => {}
        }
    }

    /// pytest writes a case without a result for each failed try that it then repeats, and leaves those out
    /// of the suite's total. That total tells them from tests that only share a name.
    fn merge_reruns(&mut self, suite: &Suite) {
        let cases = &self.cases[suite.start..];
        let Some(total) = suite.total.filter(|total| *total < cases.len()) else { return };
        let last_of: HashMap<String, usize> = cases.iter().enumerate().map(|(at, case)| (case.id(), at)).collect();
        // For each failed try, where the test's last try is.
        let last_tries = cases
            .iter()
            .enumerate()
            .map(|(at, case)| Some(last_of[&case.id()]).filter(|last| *last > at && case.outcome == Outcome::Passed));
        let last_tries: Vec<Option<usize>> = last_tries.collect();
        if cases.len() - last_tries.iter().flatten().count() != total && suite.name != "pytest" {
            return;
        }
        let mut cases = self.cases.split_off(suite.start);
        for &last in last_tries.iter().flatten() {
            cases[last].passed_on_rerun = cases[last].outcome == Outcome::Passed;
        }
        self.cases.extend(cases.into_iter().zip(last_tries).filter(|(_, last)| last.is_none()).map(|(case, _)| case));
    }
}

fn case(element: &BytesStart<'_>, suite: &str) -> Case {
    let or = |text: String, other: &str| if text.trim().is_empty() { other.into() } else { text };
    // A comma is for thousands beside a point, and is the point without one.
    let time = attribute(element, "time");
    let seconds = time.replace(',', if time.contains('.') { "" } else { "." }).trim().parse().ok();
    Case {
        class: or(attribute(element, "classname"), suite),
        name: or(attribute(element, "name"), "(no name)"),
        outcome: match attribute(element, "status").as_str() {
            "disabled" | "notrun" | "skipped" => Outcome::Skipped,
            "failed" | "fail" => Outcome::Failed,
            "error" => Outcome::Errored,
            _ => Outcome::Passed,
        },
        seconds: seconds.filter(|seconds: &f64| seconds.is_finite()),
        ..Case::default()
    }
}
