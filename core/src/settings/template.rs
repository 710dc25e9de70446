//! The templates of the `render` step.

use super::{SettingError, Values, as_text};
use crate::formats::properties;
use crate::text::placeholders;
use crate::text::quoting::in_url;
use crate::text::wording::shortened;

/// `${name}` is a setting, or else a variable. `${name|filter}` is the same, made fit for a format.
pub fn render(
    file: &str,
    text: &str,
    values: &Values<'_>,
    variable: &dyn Fn(&str) -> Option<String>,
) -> Result<String, SettingError> {
    let mut value = |placeholder: &str| {
        let (name, filter) =
            placeholder.split_once('|').map_or((placeholder, None), |(name, filter)| (name, Some(filter.trim())));
        let unknown = || SettingError::Unknown { name: shortened(name) };
        let value =
            values.get(name.trim()).or_else(|| Some(Ok(variable(name.trim())?.into()))).ok_or_else(unknown)??;
        let text = as_text(&value);
        match filter {
            None => Ok(text),
            Some("json") => Ok(value.to_string()),
            Some("xml") => Ok([("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&apos;")]
                .iter()
                .fold(text, |text, (c, entity)| text.replace(c, entity))),
            Some("shell") => Ok(format!("'{}'", text.replace('\'', r"'\''"))),
            Some("url") => Ok(in_url(&text)),
            Some("properties") => {
                Ok(if text.starts_with(' ') { r"\" } else { "" }.to_owned() + &properties::escaped(&text))
            }
            Some(other) => Err(SettingError::UnknownFilter { name: shortened(other) }),
        }
    };
    let line = |(index, line): (usize, &str)| {
        placeholders::fill(line, &mut value).map_err(|error| SettingError::At {
            file: file.into(),
            line: index + 1,
            error: Box::new(error),
        })
    };
    text.split_inclusive('\n').enumerate().map(line).collect()
}
