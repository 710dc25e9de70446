//! Turns log records into HTML: a `div` for each line, within a `details` for each step.
//!
//! A line's id is the offset at which it starts. So one that is still being written can be sent
//! again, and takes the place of its earlier version.

use std::fmt::Write;

use anstream::adapter::WinconBytes;
use anstyle::{Effects, Style};
use askama::filters::{Html, escape};
use pipeline_core::formats::log::{self, Kind};
use pipeline_core::time::Timestamp;

/// A longer line is broken, since all of it is sent again each time that it grows.
const MAX_LINE: usize = 16 * 1024;

/// Ends an escape sequence that was left open, and would hide all that follows.
const CANCEL: &[u8] = b"\x18";

pub struct Renderer {
    attempt: u32,
    pub offset: u64,
    colours: WinconBytes,
    unfinished: Option<Line>,
}

struct Line {
    offset: u64,
    at: Timestamp,
    html: String,
    /// After a carriage return, the next text replaces it.
    is_rewound: bool,
}

fn classes(style: Style) -> String {
    let index =
        |colour| anstyle::Ansi256Color::from_ansi(anstyle_lossy::color_to_ansi(colour, anstyle_lossy::palette::VGA)).0;
    let effects =
        [(Effects::BOLD, "bold"), (Effects::DIMMED, "dim"), (Effects::ITALIC, "italic"), (Effects::UNDERLINE, "under")];
    let effects =
        effects.into_iter().filter(|(effect, _)| style.get_effects().contains(*effect)).map(|(_, name)| name.into());
    let colours = [("f", style.get_fg_color()), ("b", style.get_bg_color())];
    let colours = colours.into_iter().filter_map(|(side, colour)| Some(format!("{side}{}", index(colour?) % 8)));
    colours.chain(effects).collect::<Vec<String>>().join(" ")
}

impl Line {
    fn add(&mut self, style: Style, text: &str) {
        for (index, piece) in text.split('\r').enumerate() {
            self.is_rewound |= index > 0;
            if piece.is_empty() {
                continue;
            } else if std::mem::take(&mut self.is_rewound) {
                self.html.clear();
            }
            let Ok(piece) = escape(piece, Html);
            let _ = match style.is_plain() {
                true => write!(self.html, "{piece}"),
                false => write!(self.html, "<span class=\"{}\">{piece}</span>", classes(style)),
            };
        }
    }
}

impl Renderer {
    pub fn new(attempt: u32, offset: u64) -> Self {
        Self { attempt, offset, colours: WinconBytes::new(), unfinished: None }
    }

    /// Where another must start, to go on from here.
    pub fn resume_at(&self) -> u64 {
        self.unfinished.as_ref().map_or(self.offset, |line| line.offset)
    }

    fn write(&self, html: &mut String, tag: &str, class: &str, line: &Line) {
        let attempt = self.attempt;
        let at = line.offset;
        let time = line.at.time_of_day();
        let link = format_args!("<a href=\"?attempt={attempt}&amp;line={at}#L{at}\" tabindex=\"-1\">{time}</a>");
        let _ = writeln!(html, "<{tag} id=\"L{at}\"{class}>{link}<span>{}</span></{tag}>", line.html);
    }

    /// Renders the whole records in `bytes`, and moves past them.
    pub fn render(&mut self, bytes: &[u8]) -> String {
        let mut html = String::new();
        let mut is_in_step = false;
        for (record, raw) in log::records(bytes).zip(bytes.split_inclusive(|byte| *byte == b'\n')) {
            let is_output = matches!(record.kind, Kind::Line | Kind::Part);
            if let Some(line) = self.unfinished.take_if(|line| !is_output || line.html.len() > MAX_LINE) {
                self.write(&mut html, "div", "", &line);
            }
            if record.kind == Kind::Step {
                self.colours = WinconBytes::new();
            }
            let fresh = Line { offset: self.offset, at: record.at, html: String::new(), is_rewound: false };
            let mut line = self.unfinished.take().unwrap_or(fresh);
            let text = String::from_utf8_lossy(record.text);
            self.colours.extract_next(text.as_bytes()).for_each(|(style, text)| line.add(style, &text));
            self.offset += raw.len() as u64;
            match record.kind {
                Kind::Part => {
                    self.unfinished = Some(line);
                    continue;
                }
                Kind::Line => self.write(&mut html, "div", "", &line),
                Kind::Note => self.write(&mut html, "div", " class=\"note\"", &line),
                Kind::Step => {
                    html += if std::mem::replace(&mut is_in_step, true) {
                        "</details><details open>"
                    } else {
                        "<details open>"
                    };
                    self.write(&mut html, "summary", "", &line);
                }
            }
            self.colours.extract_next(CANCEL).for_each(drop);
        }
        self.unfinished.iter().for_each(|line| self.write(&mut html, "div", "", line));
        html + if is_in_step { "</details>" } else { "" }
    }
}
