//! Follows a run to its end.

mod board;
mod lines;

use std::collections::HashSet;
use std::time::Duration;

use console::{Term, style};
use pipeline_core::api::{Appearance, Run, Stage};
use pipeline_core::formats::log::Printer;
use pipeline_core::ids::RunName;
use pipeline_core::run::Status;
use pipeline_core::text::wording::printable;
use pipeline_core::time::rounded;
use tokio::task::JoinSet;

use self::board::Board;
use self::lines::Lines;
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::terminal::{self, say_json};

const REDRAW: Duration = Duration::from_millis(100);
const TAIL_LINES: usize = 30;
const TAIL_BYTES: usize = 16 * 1024;
/// Of how many failed stages the log's end is shown.
const MAX_TAILS: usize = 5;

enum Display {
    Board(Board),
    Lines(Lines),
}

/// Shows progress on standard error, and returns the run as it ended.
pub async fn follow(client: &Client, mut run: Run, with_logs: bool) -> Result<Run> {
    let is_live = Term::stderr().is_term() && !with_logs && std::env::var("TERM").is_ok_and(|term| term != "dumb");
    let mut display = if is_live { Display::Board(Board::default()) } else { Display::Lines(Lines::after(&run)) };
    let mut show = |run: &Run| match &mut display {
        Display::Board(board) => board.show(run),
        Display::Lines(lines) => lines.show(run),
    };
    let mut echoes = JoinSet::new();
    let mut echoed = HashSet::new();
    loop {
        show(&run);
        for stage in run.stages.iter().filter(|_| with_logs) {
            for attempt in stage.attempts.iter().filter(|attempt| echoed.insert((stage.name.clone(), attempt.number))) {
                echoes.spawn(echo(client.clone(), run.name(), stage.name.clone(), attempt.number));
            }
        }
        if run.status.is_finished() {
            break;
        }
        // A large run changes faster than it is worth fetching.
        tokio::time::sleep(Duration::from_micros(200 * run.stages.len() as u64)).await;
        run = {
            let mut next = std::pin::pin!(client.next_revision(&run));
            loop {
                match tokio::time::timeout(REDRAW, &mut next).await {
                    Ok(next) => break next?,
                    Err(_) => show(&run),
                }
            }
        };
    }
    echoes.join_all().await.into_iter().collect::<Result>()?;
    for stage in run
        .stages
        .iter()
        .filter(|stage| stage.status.is_red() && stage.started_at.is_some() && !with_logs)
        .take(MAX_TAILS)
    {
        show_tail(client, &run, stage).await;
    }
    Ok(run)
}

/// What is over its budget, and the critical path. Nothing if all is within.
pub fn budget_lines(run: &Run) -> Vec<String> {
    let stages = run.stages.iter().map(|stage| (stage.name.as_str(), stage.budget));
    let over = [("The run", run.budget)]
        .into_iter()
        .chain(stages)
        .filter_map(|(name, budget)| Some(format!("! {name} took {}", budget.filter(|it| it.over)?)));
    let time = |time: Option<Duration>| rounded(time.unwrap_or_default());
    let link = |it: &Stage| {
        format!("{} {} (queued {})", it.name, time(it.duration(terminal::now())), time(it.queue_time(terminal::now())))
    };
    let path = || format!("  Critical path: {}", run.critical_stages().map(link).collect::<Vec<_>>().join(" → "));
    over.chain(run.is_over_budget().then(path)).collect()
}

/// Prints the result, and turns it into the exit code.
pub fn conclude(run: &Run, json: bool) -> Result {
    budget_lines(run).iter().for_each(|line| tell!("{}", style(line).yellow().for_stderr()));
    if json {
        say_json(run)?;
    } else {
        say!(
            "{} {} in {}",
            run.name(),
            terminal::colour(run.appearance()).apply_to(run.appearance()),
            rounded(run.duration(terminal::now()))
        );
    }
    if run.status == Status::Passed { Ok(()) } else { Err(Failure::Exit(NOT_PASSED)) }
}

/// Prints one attempt's log behind its stage's name, in whole lines, so that stages do not run together.
async fn echo(client: Client, run: RunName, stage: String, attempt: u32) -> Result {
    let mut printer = Printer::default();
    let mut text = Vec::new();
    let prefix = style(format!("{stage} |")).dim().for_stderr();
    let print = |records: &[u8]| {
        printer.print(records, &mut text);
        let whole = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let lines: Vec<u8> = text.drain(..if text.len() - whole > TAIL_BYTES { text.len() } else { whole }).collect();
        String::from_utf8_lossy(&lines).lines().for_each(|line| tell!("{prefix} {line}"));
        true
    };
    client.read_log(&run, &stage, attempt, true, print).await.map(drop)
}

async fn show_tail(client: &Client, run: &Run, stage: &Stage) {
    let name = run.name();
    let mut place = format!("tail={TAIL_BYTES}");
    let mut printer = Printer::default();
    let mut text = Vec::new();
    loop {
        match client.log_page(&name, &stage.name, stage.attempt, &place, false).await {
            Ok(page) => {
                printer.print(&page.records, &mut text);
                place = format!("offset={}", page.next);
                if page.is_last || page.records.is_empty() {
                    break;
                }
            }
            Err(error) => return tell!("cannot show the log of {}: {error}", stage.name),
        }
    }
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<&str> = text.lines().collect();
    tell!("\n{}", style(format!("The end of the log of {}:", stage.name)).bold().for_stderr());
    lines[lines.len().saturating_sub(TAIL_LINES)..].iter().for_each(|line| tell!("  {line}"));
    tell!("");
}

/// `✓ build  passed  1.2s on runner-1`
fn line(name: &str, width: usize, status: Appearance, details: &str) -> String {
    let colour = terminal::colour(status).for_stderr();
    let text = format!(
        "{} {}  {} {details}",
        colour.apply_to(status.mark()),
        terminal::padded(name, width),
        colour.apply_to(format!("{status:9}"))
    );
    text.trim_end().into()
}

fn name_width(run: &Run) -> usize {
    run.stages.iter().map(|stage| console::measure_text_width(&stage.name)).max().unwrap_or(0)
}

fn details(time: Option<Duration>, runner: Option<&str>, reason: Option<&str>) -> String {
    let work = [time.map(rounded), runner.map(|runner| format!("on {runner}"))]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join(" ");
    [work.as_str(), &printable(reason.unwrap_or_default())]
        .into_iter()
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(": ")
}
