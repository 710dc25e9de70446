//! Reads what must not stand in the arguments: without echo on a terminal, or else from standard input.

use std::io::{IsTerminal, Read};

use console::Term;
use pipeline_core::secret::Secret;
use pipeline_core::text;

use crate::failure::{Failure, Result};

/// Far past what the server takes, so that nothing is cut short unnoticed.
const MAX_SIZE: u64 = 1 << 20;

fn piped() -> Result<Option<String>> {
    if std::io::stdin().is_terminal() {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    std::io::stdin().take(MAX_SIZE).read_to_end(&mut bytes)?;
    text::decode(&bytes)
        .map(Some)
        .map_err(|_| Failure::new("standard input is not UTF-8 text; encode binary data as base64"))
}

fn typed(prompt: &str) -> Result<Secret> {
    let term = Term::stderr();
    term.write_str(&format!("{prompt}: "))?;
    Ok(term.read_secure_line()?.into())
}

pub fn line(prompt: &str) -> Result<Secret> {
    piped()?.map_or_else(|| typed(prompt), |text| Ok(text.lines().next().unwrap_or_default().into()))
}

/// One line loses its line ending. Several keep theirs, without which a private key is not valid.
pub fn value(prompt: &str) -> Result<Secret> {
    let Some(text) = piped()? else { return typed(prompt) };
    Ok(text.strip_suffix('\n').filter(|line| !line.contains('\n')).unwrap_or(&text).into())
}

/// The current password, if that is asked for, and a new one. From a pipe they come one to a line.
pub fn passwords(with_current: bool) -> Result<(Option<Secret>, Secret)> {
    if let Some(text) = piped()? {
        let mut lines = text.lines().map(Secret::from);
        let mut next = || lines.next().unwrap_or("".into());
        return Ok((with_current.then(&mut next), next()));
    }
    let current = with_current.then(|| typed("Current password")).transpose()?;
    let new = typed("New password")?;
    if typed("Once more")? != new {
        return Err(Failure::new("the two differ; nothing has changed"));
    }
    Ok((current, new))
}
