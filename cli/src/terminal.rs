//! Results go to standard output, and everything else to standard error.

use std::io::{ErrorKind, Write};

use console::{AnsiCodeIterator, Style, measure_text_width};
use pipeline_core::api::Appearance;
use pipeline_core::run::Status;
use pipeline_core::text::wording::printable;
use pipeline_core::time::Timestamp;

use crate::failure::Result;

/// Prints a line of the result.
macro_rules! say {
    ($($format:tt)*) => {{
        $crate::terminal::write_result($crate::terminal::line(&format!($($format)*), console::colors_enabled()).as_bytes());
    }};
}

/// Prints a line of progress. Nobody may be listening, and that is no reason to stop.
macro_rules! tell {
    ($($format:tt)*) => {{
        let line = $crate::terminal::line(&format!($($format)*), console::colors_enabled_stderr());
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }};
}

/// Names and messages come from reports, commits and other programs, and may hold codes that would steer the
/// terminal. Only colours are let through, and only where they are wanted.
pub fn line(text: &str, has_colours: bool) -> String {
    let is_colour = |code: &str| {
        let parameters = code.strip_prefix("\u{1b}[").and_then(|rest| rest.strip_suffix('m'));
        parameters.is_some_and(|it| it.bytes().all(|byte| byte.is_ascii_digit() || byte == b';'))
    };
    let piece =
        |(piece, is_code): (&str, bool)| if is_code && is_colour(piece) { piece.into() } else { printable(piece) };
    let plain = if has_colours { AnsiCodeIterator::new(text).map(piece).collect() } else { printable(text) };
    plain + "\n"
}

/// Returns whether anyone is still reading. A closed pipe, as behind `| head`, is no error.
pub fn write_result(bytes: &[u8]) -> bool {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Ok(()) => true,
        Err(error) if error.kind() == ErrorKind::BrokenPipe => false,
        Err(error) => {
            tell!("error: cannot write the result: {error}");
            std::process::exit(2)
        }
    }
}

pub fn say_json(value: &impl serde::Serialize) -> Result {
    // JSON has to escape only the first 32 control characters.
    let escape = |c: char| if c.is_control() && c != '\n' { format!("\\u{:04x}", c as u32) } else { c.into() };
    let json = serde_json::to_string_pretty(value)?;
    say!("{}", json.chars().map(escape).collect::<String>());
    Ok(())
}

/// Prints rows under a heading, in columns as wide as their widest cell.
pub fn say_table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let heading = heading.map(|title| console::style(title).dim().to_string());
    let rows: Vec<[String; N]> = [heading].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0));
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| padded(cell, width + 2));
        say!("{}", cells.collect::<String>().trim_end());
    }
}

pub fn padded(text: &str, width: usize) -> String {
    console::pad_str(text, width, console::Alignment::Left, None).into_owned()
}

pub fn colour(status: impl Into<Appearance>) -> Style {
    match status.into() {
        Appearance::Plain(Status::Passed) => Style::new().green(),
        Appearance::Plain(Status::Failed) => Style::new().red().bold(),
        Appearance::Plain(Status::Errored) => Style::new().yellow().bold(),
        Appearance::Plain(Status::Running) => Style::new().cyan(),
        Appearance::AllowedFailure | Appearance::PassedWithWarning => Style::new().yellow(),
        _ => Style::new().dim(),
    }
}

/// `✓ passed`, for standard output.
pub fn status(status: impl Into<Appearance>) -> String {
    let status = status.into();
    colour(status).apply_to(format!("{} {status}", status.mark())).to_string()
}

pub fn now() -> Timestamp {
    std::time::SystemTime::now().into()
}
