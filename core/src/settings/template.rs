//! The templates of the `render` step.

use super::{Values, as_text};
use crate::quoting::in_url;
use crate::wording::shortened;
use crate::{placeholders, properties};

const FILTERS: &str = "`json`, `xml`, `shell`, `url` and `properties`";

/// `${name}` is a setting, or else a variable. `${name|filter}` is the same, made fit for a format.
pub fn render(
    file: &str,
    text: &str,
    values: &Values<'_>,
    variable: &dyn Fn(&str) -> Option<String>,
) -> Result<String, String> {
    let mut value = |placeholder: &str| {
        let (name, filter) =
            placeholder.split_once('|').map_or((placeholder, None), |(name, filter)| (name, Some(filter.trim())));
        let unknown = || format!("no layer sets `{}`; write `$${{` to keep `${{` as it is", shortened(name));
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
            Some(other) => Err(format!("there is no filter `{}`; the filters are {FILTERS}", shortened(other))),
        }
    };
    let line = |(index, line): (usize, &str)| {
        placeholders::fill(line, &mut value).map_err(|problem| format!("{file}:{}: {problem}", index + 1))
    };
    text.split_inclusive('\n').enumerate().map(line).collect()
}
