//! Counts the cases in JUnit XML.

use std::path::{Path, PathBuf};

use pipeline_core::reports::{FailedScenario, Features};
use pipeline_core::text;
use roxmltree::{Document, Node};

use crate::{Error, Result};

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().flatten();
    entries
        .map(|entry| entry.into_path())
        .filter(|path| path.is_file() && path.extension().is_some_and(|end| end == "xml"))
        .collect()
}

/// Cases are counted one by one, since tools get their own totals wrong.
pub fn add(file: &Path, report: &mut Features) -> Result {
    // Tools copy a test's output in as it is, with its colour codes and stray bytes.
    let text = text::decode(&std::fs::read(file)?)
        .unwrap_or_else(|bad| bad.text)
        .replace(|c: char| c < ' ' && !"\n\t".contains(c), "");
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let document = Document::parse(text.trim_start()).map_err(Error::cannot(format!("read {name}")))?;
    for case in document.descendants().filter(|node| node.has_tag_name("testcase")) {
        let child = |names: &[&str]| case.children().find(|child| names.iter().any(|name| child.has_tag_name(*name)));
        match child(&["failure", "error"]) {
            Some(failure) => report.failures.push(failed(case, failure)),
            None if child(&["skipped"]).is_some() => report.skipped += 1,
            None => report.passed += 1,
        }
    }
    Ok(())
}

fn failed(case: Node<'_, '_>, failure: Node<'_, '_>) -> FailedScenario {
    let body: String = failure.descendants().filter(Node::is_text).filter_map(|text| text.text()).collect();
    let message = if body.trim().is_empty() { failure.attribute("message").unwrap_or_default() } else { body.trim() };
    FailedScenario {
        name: case.attribute("name").unwrap_or_default().chars().take(300).collect(),
        message: message.chars().take(4000).collect(),
    }
}
