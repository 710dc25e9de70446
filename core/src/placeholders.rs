//! `${NAME}` in the arguments of steps, in settings and in templates. `$${` stands for `${` itself.

/// Fills each in once, so that a value is never read as more of the text.
pub fn fill(mut text: &str, value: &mut dyn FnMut(&str) -> Result<String, String>) -> Result<String, String> {
    let mut filled = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            text = after;
            continue;
        }
        let (name, rest) = after.split_once('}').ok_or("`${` is never closed; write `$${` for those two characters")?;
        filled.extend([before, &value(name)?]);
        text = rest;
    }
    Ok(filled + text)
}

/// The text that [`fill`] turns back into this one.
pub fn escaped(text: &str) -> String {
    text.replace("${", "$${")
}
