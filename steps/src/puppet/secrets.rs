//! Finds the stage's secrets in what Puppet is given, so that ruby/secrets.rb can keep them out of messages and diffs.

use std::path::Path;

use pipeline_core::protocol::step_socket::Request;
use pipeline_core::secret::Secret;
use serde_json::Value;

use crate::context::Context;
use crate::error::Result;

/// A larger file is not searched. No diff shows its content.
const MAX_SEARCHED: u64 = 1 << 20;

/// The texts in the value that hold a secret.
pub async fn in_value(context: &Context, value: &Value) -> Result<Vec<Secret>> {
    fn add_texts(value: &Value, texts: &mut Vec<Secret>) {
        match value {
            Value::String(text) => texts.push(text.replace("%{literal('%')}{", "%{").into()),
            Value::Array(items) => items.iter().for_each(|item| add_texts(item, texts)),
            Value::Object(entries) => entries.values().for_each(|item| add_texts(item, texts)),
            _ => {}
        }
    }
    let mut texts = Vec::new();
    add_texts(value, &mut texts);
    let found: Vec<bool> = context.ask(Request::FindSecrets(texts.clone())).await?.unwrap_or_default();
    Ok(texts.into_iter().zip(found).filter_map(|(text, is_secret)| is_secret.then_some(text)).collect())
}

/// The secrets that an earlier step has written into the code, as into rendered Hiera data.
///
/// The stage's other secrets are left out, because the result is sent to hosts.
pub async fn in_files(context: &Context, folder: &Path) -> Result<Vec<Secret>> {
    let variables = std::env::vars_os().filter_map(|(_, value)| value.into_string().ok());
    let mut candidates = in_value(context, &Value::from_iter(variables)).await?;
    let mut found = Vec::new();
    for entry in walkdir::WalkDir::new(folder).into_iter().flatten() {
        if candidates.is_empty() {
            break;
        }
        if entry.file_type().is_file() && entry.metadata().is_ok_and(|about| about.len() <= MAX_SEARCHED) {
            let bytes = std::fs::read(entry.path())?;
            let text = String::from_utf8_lossy(&bytes);
            // YAML indents the lines of a secret that has several.
            let is_in_file =
                |secret: &mut Secret| secret.expose().lines().map(str::trim).all(|line| text.contains(line));
            found.extend(candidates.extract_if(.., is_in_file));
        }
    }
    Ok(found)
}
