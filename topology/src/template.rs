//! Scripts from Mustache templates, which see only an instance's imports.

use std::collections::BTreeMap;

use pipeline_core::Variables;
use serde_json::json;

use crate::state::Offers;

/// The `mustache` crate panics if it is asked to print one of these, or one of their items.
const LISTS: [&str; 3] = ["importLists", "imports", "exportedVars"];
const TEXTS: [&str; 4] = ["prefix", "instancePath", "name", "value"];

/// Each level can multiply the size of the script.
const MAX_DEPTH: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum TemplateError {
    #[error("partials and other delimiters are not supported")]
    Unsupported,
    #[error("sections can be nested {MAX_DEPTH} deep")]
    TooDeep,
    #[error("`{0}` is a list; write `{{{{#{0}}}}}…{{{{/{0}}}}}`")]
    PrintsList(String),
    #[error("`.` is not text here; name one of its fields")]
    DotIsNotText,
    #[error("it prints something that is not text")]
    PrintsNoText,
    #[error(transparent)]
    Mustache(#[from] mustache::Error),
}

/// The error has the part of the template that is at fault, and what is wrong with it.
pub(super) fn check(template: &str) -> Result<(), (&str, TemplateError)> {
    // For each open section, whether `.` is text in it.
    let mut sections: Vec<bool> = Vec::new();
    let mut rest = template;
    while let Some((_, after)) = rest.split_once("{{") {
        let (tag, after) = after.split_once("}}").unwrap_or((after, ""));
        rest = after;
        let name = tag.trim_start_matches(|c: char| c.is_whitespace() || "{&#^".contains(c)).trim_end();
        let name = if name == "." { name } else { name.trim_end_matches('.') };
        let dot_is_text = sections.last() == Some(&true);
        let is_text = TEXTS.contains(&name) || (name == "." && dot_is_text);
        match tag.trim_start().chars().next() {
            // A partial would be read from the runner's own disk.
            Some('>' | '=') => return Err((tag, TemplateError::Unsupported)),
            Some('#' | '^') if sections.len() == MAX_DEPTH => {
                return Err((tag, TemplateError::TooDeep));
            }
            Some('#') => sections.push(is_text),
            Some('^') => sections.push(dot_is_text),
            Some('/') => drop(sections.pop()),
            Some('!') => {}
            _ if LISTS.contains(&name) => {
                return Err((tag, TemplateError::PrintsList(name.into())));
            }
            _ if name == "." && !is_text => return Err((tag, TemplateError::DotIsNotText)),
            _ => {}
        }
    }
    mustache::compile_str(template).map(drop).map_err(|error| (&template[..0], error.into()))
}

pub fn render(template: &str, imports: &Offers) -> Result<String, TemplateError> {
    check(template).map_err(|(_, problem)| problem)?;
    let variables =
        |values: &Variables| Vec::from_iter(values.iter().map(|(name, value)| json!({ "name": name, "value": value })));
    let list = |(prefix, exporters): (&String, &BTreeMap<String, Variables>)| {
        let imports = exporters.iter().map(|(path, it)| json!({ "instancePath": path, "exportedVars": variables(it) }));
        json!({ "prefix": prefix, "imports": Vec::from_iter(imports) })
    };
    let data = json!({ "importLists": Vec::from_iter(imports.iter().map(list)) });
    let render = || mustache::compile_str(template).and_then(|it| it.render_to_string(&data));
    // In case the crate reads some tag differently from `check`.
    let rendered = std::panic::catch_unwind(render).map_err(|_| TemplateError::PrintsNoText)?;
    Ok(rendered?)
}
