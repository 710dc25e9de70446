//! The file at `$PIPELINE_OUTPUT`, in which a stage leaves variables for the stages after it.

use crate::{Variables, names, text};

pub const MAX_OUTPUT_SIZE: usize = 256 * 1024;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadOutput {
    #[error("$PIPELINE_OUTPUT is larger than {} KiB; hand large results on as an artifact", MAX_OUTPUT_SIZE / 1024)]
    TooLarge,
    #[error("$PIPELINE_OUTPUT, line {line}: {problem}")]
    Line { line: usize, problem: String },
}

/// Reads `KEY=value` lines. A value runs to the end of its line, and the last one for a key wins.
pub fn parse(bytes: &[u8]) -> Result<Variables, BadOutput> {
    if bytes.len() > MAX_OUTPUT_SIZE {
        return Err(BadOutput::TooLarge);
    }
    let text = text::decode(bytes).map_err(|bad| BadOutput::Line { line: bad.line(), problem: bad.problem })?;
    let mut outputs = Variables::new();
    for (index, line) in text.lines().enumerate() {
        let bad = |problem: String| BadOutput::Line { line: index + 1, problem };
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        let (name, value) = line.split_once('=').ok_or_else(|| bad("expected KEY=value".into()))?;
        check(name, value).map_err(|error| bad(error.to_string()))?;
        outputs.insert(name.into(), value.into());
    }
    Ok(outputs)
}

pub fn check(name: &str, value: &str) -> Result<(), names::Unusable> {
    names::check_variable_name(name)?;
    names::check_value(&format!("the value of `{name}`"), value)
}
