//! The reason that a person gives for a freeze, an approval, a claim or a quarantine.

use crate::error::{Error, Result};

const MAX_REASON: usize = 1000;

/// A person's reason, on one line.
pub fn checked(given: Option<String>) -> Result<Option<String>> {
    let words = given.map(|text| {
        text.split(|c: char| c.is_whitespace() || c.is_control())
            .filter(|it| !it.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
    });
    if words.as_ref().is_some_and(|words| words.chars().count() > MAX_REASON) {
        return Err(Error::Invalid(format!("the reason is longer than {MAX_REASON} characters")));
    }
    Ok(words.filter(|words| !words.is_empty()))
}
