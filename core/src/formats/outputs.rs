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

/// Reads `KEY=value` lines, and values of several lines between `KEY<<END` and `END`. The last value for a key wins.
pub fn parse(bytes: &[u8]) -> Result<Variables, BadOutput> {
    if bytes.len() > MAX_OUTPUT_SIZE {
        return Err(BadOutput::TooLarge);
    }
    let text = text::decode(bytes).map_err(|bad| BadOutput::Line { line: bad.line(), problem: bad.problem })?;
    let mut outputs = Variables::new();
    let mut lines = text.lines().enumerate();
    while let Some((index, line)) = lines.next() {
        let bad = |problem: String| BadOutput::Line { line: index + 1, problem };
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        let (name, value) = match line.split_once("<<").filter(|(name, end)| !name.contains('=') && !end.is_empty()) {
            Some((name, end)) => {
                let never_ends = || bad(format!("no line `{}` ends the value", text::wording::shortened(end)));
                let length = lines.clone().position(|(_, line)| line == end).ok_or_else(never_ends)?;
                let value = Vec::from_iter(lines.by_ref().take(length + 1).map(|(_, line)| line));
                (name, value[..length].join("\n"))
            }
            None => {
                let (name, value) = line.split_once('=').ok_or_else(|| bad("expected KEY=value or KEY<<END".into()))?;
                (name, value.into())
            }
        };
        check(name, &value).map_err(|error| bad(error.to_string()))?;
        outputs.insert(name.into(), value);
    }
    Ok(outputs)
}

pub fn check(name: &str, value: &str) -> Result<(), names::Unusable> {
    names::check_variable_name(name)?;
    names::check_value(&format!("the value of `{name}`"), value)
}
