//! `${NAME}` in the arguments of steps, in settings and in templates. `$${` stands for `${` itself.

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("`${{` is never closed; write `$${{` for those two characters")]
pub struct Unclosed;

/// Fills each in once, so that a value is never read as more of the text.
pub fn fill<E: From<Unclosed>>(mut text: &str, value: &mut dyn FnMut(&str) -> Result<String, E>) -> Result<String, E> {
    let mut filled = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            text = after;
            continue;
        }
        let (name, rest) = after.split_once('}').ok_or(Unclosed)?;
        filled.extend([before, &value(name)?]);
        text = rest;
    }
    Ok(filled + text)
}

/// The text that [`fill`] turns back into this one.
pub fn escaped(text: &str) -> String {
    text.replace("${", "$${")
}
