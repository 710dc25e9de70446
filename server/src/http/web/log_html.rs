//! Turns log records into HTML for a `<pre>`.

use std::fmt::{self, Write};
use std::str::FromStr;

use askama::filters::{Html, escape};
use pipeline_core::log::{self, Kind};

/// A place in a log. As text it is the id of an event, by which a browser resumes.
#[derive(Debug, Clone, Copy)]
pub struct Cursor {
    pub offset: u64,
    mid_line: bool,
}

impl Cursor {
    pub fn at(offset: u64) -> Self {
        Self { offset, mid_line: false }
    }

    /// Renders the whole records in `bytes`, and moves past them.
    pub fn render(&mut self, bytes: &[u8]) -> String {
        let mut html = String::new();
        for record in log::records(bytes) {
            let class = match record.kind {
                Kind::Line | Kind::Part => None,
                Kind::Step => Some("step"),
                Kind::Note => Some("note"),
            };
            if self.mid_line && class.is_some() {
                html.push('\n');
            }
            if !self.mid_line || class.is_some() {
                let _ = write!(html, "<time>{}</time>", record.at.time_of_day());
            }
            let text = String::from_utf8_lossy(record.text);
            // Of a line that was drawn over, such as a progress bar, the last version counts.
            let text = text.trim_end_matches('\r').rsplit('\r').next().unwrap_or_default();
            let Ok(text) = escape(anstream::adapter::strip_str(text), Html);
            let _ = match class {
                Some(class) => write!(html, "<span class=\"{class}\">{text}</span>"),
                None => write!(html, "{text}"),
            };
            self.mid_line = record.kind == Kind::Part && !record.text.contains(&b'\r');
            if !self.mid_line {
                html.push('\n');
            }
        }
        self.offset += log::whole_records(bytes) as u64;
        html
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.offset, if self.mid_line { "-" } else { "" })
    }
}

impl FromStr for Cursor {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self { offset: text.trim_end_matches('-').parse()?, mid_line: text.ends_with('-') })
    }
}
