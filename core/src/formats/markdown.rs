//! Puts people's text into Markdown as code. A forge then finds no mention, link, HTML or command in it.

use crate::text::wording::cut;

const MAX_LINE: usize = 300;

/// One line, without anything that could end a code span or a code block.
fn defused(text: &str) -> String {
    let is_break = |c: char| (c.is_control() && c != '\t') || matches!(c, '\u{2028}' | '\u{2029}');
    cut(&text.replace(is_break, " ").replace('`', "'"), MAX_LINE)
}

pub fn code(text: &str) -> String {
    format!("` {} `", defused(text.trim()))
}

/// Takes as many lines as fit in `room` bytes, and counts the others.
pub fn code_block(lines: impl IntoIterator<Item = impl AsRef<str>>, room: usize) -> String {
    let mut block = String::from("```\n");
    let mut lines = lines.into_iter();
    while let Some(line) = lines.next() {
        // GitLab takes a line that starts with a slash for a command.
        let line = format!(" {}\n", defused(line.as_ref()));
        if block.len() + line.len() > room {
            block += &format!(" … and {} more\n", lines.count() + 1);
            break;
        }
        block += &line;
    }
    block + "```\n"
}
