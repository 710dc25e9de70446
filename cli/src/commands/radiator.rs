//! `radiator`.

use std::time::Duration;

use console::{Style, Term, measure_text_width, pad_str};
use pipeline_core::api::{Light, Radiator, Tile};
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::printable;
use pipeline_core::time::rounded;
use pipeline_runner::http::CallError;

use super::status::show;
use crate::arguments;
use crate::client::Client;
use crate::failure::Result;
use crate::signals::Interrupts;
use crate::terminal::{self, now};

const EVERY: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);

pub async fn run(arguments::Radiator { group, pipeline, exclude, once, format }: arguments::Radiator) -> Result {
    let [group, pipeline, exclude] = [group, pipeline, exclude].map(|list| in_url(&list.join(",")));
    let client = Client::from_environment()?;
    let path = format!("/radiator?group={group}&pipeline={pipeline}&exclude={exclude}");
    let term = Term::stdout();
    let first: Radiator = client.get(&path).await?;
    if once || format.json || !term.is_term() {
        return show(first, format, |Radiator { tiles }| {
            tiles.iter().for_each(|tile| say!("{}", terminal::colour(tile.light.status()).apply_to(words(tile))))
        });
    }
    let mut interrupts = Interrupts::listen()?;
    let watch = async {
        let mut news = Ok(first);
        loop {
            let (rows, columns) = term.size();
            let _ =
                term.write_str(&format!("\x1b[H{}\x1b[J", screen(&news, rows.into(), columns.into()).join("\x1b[K\n")));
            tokio::time::sleep(EVERY).await;
            let answer = tokio::time::timeout(REQUEST_TIMEOUT, client.get(&path)).await;
            news = answer.map_err(|_| NoNews::TimedOut).and_then(|answer| answer.map_err(NoNews::Failed));
        }
    };
    // The terminal's other screen, without a cursor.
    term.write_str("\x1b[?1049h\x1b[?25l")?;
    tokio::select! {
        () = watch => {}
        _ = interrupts.next() => {}
    }
    Ok(term.write_str("\x1b[?25h\x1b[?1049l")?)
}

fn words(tile: &Tile) -> String {
    let red_for =
        tile.since.filter(|_| tile.light == Light::Red).map(|since| format!("for {}", rounded(now().since(since))));
    let flags = [(tile.line_stopped, "line stopped"), (tile.building, "building"), (tile.paused, "paused")];
    let flags = flags.into_iter().filter(|(holds, _)| *holds).map(|(_, word)| word.to_owned());
    let parts = [format!("{} {}", tile.light.status().mark(), tile.pipeline)]
        .into_iter()
        .chain(tile.what.clone())
        .chain(tile.who.clone());
    parts.chain(red_for).chain(flags).collect::<Vec<_>>().join(" · ")
}

#[derive(Debug, thiserror::Error)]
enum NoNews {
    #[error("it does not answer")]
    TimedOut,
    #[error(transparent)]
    Failed(CallError),
}

/// Red ones get a band each, and the others share rows. Without news, nothing old is left standing.
fn screen(news: &Result<Radiator, NoNews>, rows: usize, columns: usize) -> Vec<String> {
    let cell = |text: &str, width: usize, style: &Style| {
        style
            .apply_to(
                pad_str(&format!(" {}", printable(text)), width, console::Alignment::Left, Some("…")).into_owned(),
            )
            .to_string()
    };
    let tiles = match news {
        Ok(Radiator { tiles }) if !tiles.is_empty() => tiles,
        Ok(_) => return vec!["No pipeline to show.".into()],
        Err(why) => {
            return vec![cell(
                &format!("! No news from the server: {why}"),
                columns,
                &Style::new().black().on_yellow(),
            )];
        }
    };
    let (red, others): (Vec<&Tile>, Vec<&Tile>) = tiles.iter().partition(|tile| tile.light == Light::Red);
    let widest = others.iter().map(|tile| measure_text_width(&words(tile)) + 3).max().unwrap_or(1);
    let across =
        (columns / widest).max(others.len().div_ceil(rows.saturating_sub(red.len()).max(1))).clamp(1, columns / 8 + 1);
    let is_roomy = 4 * red.len() + others.len().div_ceil(across) <= rows;
    let mut lines = Vec::new();
    for tile in red {
        let band = |text: &str| cell(text, columns, &Style::new().white().bold().on_red());
        lines.extend(if is_roomy {
            vec![band(""), band(&words(tile)), band(""), String::new()]
        } else {
            vec![band(&words(tile))]
        });
    }
    let style = |tile: &Tile| {
        [Style::new().on_yellow().black(), Style::new().on_green().black(), Style::new().reverse()]
            [tile.light as usize - 1]
            .clone()
    };
    lines.extend(others.chunks(across).map(|row| {
        row.iter()
            .map(|tile| cell(&words(tile), (columns / across).max(2) - 1, &style(tile)))
            .collect::<Vec<_>>()
            .join(" ")
    }));
    lines.truncate(rows);
    lines
}
