//! `report`, which reads files, and `tests`, which asks the server.

use std::path::PathBuf;

use pipeline_core::api::{self, Quarantine, SetQuarantine, Tests, TroubledTests};
use pipeline_core::formats::access_log::Tally;
use pipeline_core::formats::junit::{self, Case, Counts};
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::{counted, printable};
use serde::Serialize;

use super::status::show;
use crate::arguments::{self, Format, Report};
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::terminal::{self, say_table};

pub fn report(command: Report) -> Result {
    match command {
        Report::Junit { files, check, format } => junit(&files, check, format),
        Report::AccessLog { files, format } => access_log(&files, format),
    }
}

#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    counts: Counts,
    failures: Vec<Case>,
}

fn say_case(case: &Case, more: &str) {
    say!("{} {}{more}", terminal::status(case.outcome.status()), printable(&case.id()));
    let message = Some(case.message.as_str()).filter(|message| !case.output.contains(message));
    for line in message.into_iter().chain([case.output.as_str()]).flat_map(str::lines).take(40) {
        say!("    {}", printable(line));
    }
}

fn junit(files: &[PathBuf], check: bool, format: Format) -> Result {
    let mut cases = Vec::new();
    for file in files {
        let cannot = || Failure::cannot(format!("read {}", file.display()));
        if file.metadata().map_err(cannot())?.len() > junit::MAX_FILE_SIZE {
            return Err(Failure::new(format!(
                "{} is larger than the limit of {} MiB",
                file.display(),
                junit::MAX_FILE_SIZE >> 20
            )));
        }
        let read = junit::read(&std::fs::read(file).map_err(cannot())?);
        cases.extend(read.map_err(|error| Failure::Say(NOT_PASSED, format!("{}:{error}", file.display())))?);
    }
    let counts = Counts::of(cases.iter().map(|case| case.outcome));
    let failures: Vec<Case> =
        cases.into_iter().filter(|case| case.outcome.is_red()).map(|case| case.tidied(&str::to_owned)).collect();
    let is_refused = check && !failures.is_empty();
    show(Summary { counts, failures }, format, |Summary { counts, failures }| {
        failures.iter().for_each(|case| say_case(case, ""));
        say!("{}: {counts}", counted(counts.cases, "case"));
    })?;
    if is_refused { Err(Failure::Exit(NOT_PASSED)) } else { Ok(()) }
}

fn access_log(files: &[PathBuf], format: Format) -> Result {
    let mut tally = Tally::default();
    for file in files {
        let read = std::fs::File::open(file).and_then(|log| tally.read(std::io::BufReader::new(log)));
        read.map_err(Failure::cannot(format!("read {}", file.display())))?;
    }
    let traffic = tally.finish();
    if traffic.hits == 0 && traffic.unread > 0 {
        return Err(Failure::Say(NOT_PASSED, "no line is in the common or the combined format".into()));
    }
    show(traffic, format, |it| {
        let row = |it: &pipeline_core::formats::access_log::Minute| {
            [it.at.to_the_minute(), it.hits.to_string(), it.users.to_string(), it.errors.to_string()]
        };
        say_table(["MINUTE", "HITS", "USERS", "ERRORS"], it.minutes.iter().map(row));
        say!(
            "\n{} from {}; {} not understood",
            counted(it.hits as usize, "hit"),
            counted(it.users, "user"),
            counted(it.unread as usize, "line")
        );
    })
}

pub async fn tests(command: arguments::Tests) -> Result {
    let client = Client::from_environment()?;
    let set = async |name: &str, request| {
        client.post::<Quarantine>(&format!("{}/quarantine", api::pipeline_path(name)), &request).await
    };
    match command {
        arguments::Tests::Show { run, stage, search, format } => {
            let path = format!(
                "{}/tests?search={}",
                api::stage_path(&run, &stage),
                in_url(search.as_deref().unwrap_or_default())
            );
            show(client.get(&path).await?, format, |Tests { counts, tests }| {
                for test in tests.iter().filter(|test| search.is_some() || test.case.outcome.is_red() || test.flaky) {
                    let history: String = test.history.iter().map(|past| past.outcome.status().mark()).collect();
                    let marks = [(test.flaky, "  flaky"), (test.quarantined, "  quarantined")]
                        .map(|(holds, word)| if holds { word } else { "" });
                    say_case(&test.case, &format!("  {history}{}", marks.concat()));
                }
                say!("{}: {counts}", counted(counts.cases, "case"));
            })?;
        }
        arguments::Tests::Flaky { name, format } => {
            show(client.get(&format!("{}/tests", api::pipeline_path(&name))).await?, format, troubled)?
        }
        arguments::Tests::Quarantine { name, test, duration, reason } => {
            let it = set(&name, SetQuarantine { test, duration: Some(duration), reason }).await?;
            say!("{} is quarantined until {}", it.test, it.until.to_the_minute());
        }
        arguments::Tests::Release { name, test } => {
            say!("{} counts again", set(&name, SetQuarantine { test, duration: None, reason: None }).await?.test)
        }
    }
    Ok(())
}

fn troubled(TroubledTests { flaky, quarantined }: TroubledTests) {
    match flaky.is_empty() {
        true => tell!("No test has both passed and failed on one commit in the last 30 days."),
        false => say_table(
            ["FLAKY", "STAGE", "COMMITS", "LAST SEEN"],
            flaky.into_iter().map(|it| [it.test, it.stage, it.commits.to_string(), it.last_seen.to_the_minute()]),
        ),
    }
    if !quarantined.is_empty() {
        say!("");
        say_table(
            ["QUARANTINED", "UNTIL", "BY", "WHY"],
            quarantined.into_iter().map(|it| [it.test, it.until.to_the_minute(), it.by, it.reason.unwrap_or_default()]),
        );
    }
}
