//! `admin`: work on a whole installation.

use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use pipeline_core::api::{PipelineRetention, Prune, Pruned, pipeline_path};
use pipeline_core::retention::{Age, Policy};
use pipeline_core::text::wording::counted;
use pipeline_server::admin::{self, Checked};

use super::processes::settings;
use super::status::show;
use crate::arguments::{Admin, Format, Installation, Retention};
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};

pub async fn run(command: Admin) -> Result {
    match command {
        Admin::Backup { to, installation, format } => backup(&to, installation, format).await,
        Admin::Restore { from, data, config, format } => restore(&from, data, config, format),
        Admin::Verify { backup, installation, format } => {
            let checked = match backup {
                Some(backup) => admin::verify_backup(&backup)?,
                None => admin::verify(&settings(installation)?).await?,
            };
            show(&checked, format, |checked| {
                say!("Read {}{}.", amount(checked), if checked.flaws.is_empty() { ", and found no flaw" } else { "" })
            })?;
            conclude(&checked, "")
        }
        Admin::Prune { dry_run, age, count, size, format } => {
            let retention = Policy { age: age.map(Age), count, size };
            let pruned = Client::from_environment()?.post("/prune", &Prune { retention, dry_run }).await?;
            show(pruned, format, |pruned| say_pruned(&pruned, dry_run, retention.is_none()))
        }
        Admin::Transfer { data, database, blobs, format } => transfer(&data, &database, &blobs, format).await,
    }
}

/// The limits that are given replace the pipeline's whole policy.
pub async fn retention(Retention { name, age, count, size, forever, reset, format }: Retention) -> Result {
    let client = Client::from_environment()?;
    let path = format!("{}/retention", pipeline_path(&name));
    let policy = Policy { age: age.map(Age), count, size };
    let answer: PipelineRetention = if reset {
        client.delete(&path).await?
    } else if forever || !policy.is_none() {
        client.put(&path, &policy).await?
    } else {
        client.get(&path).await?
    };
    show(answer, format, |PipelineRetention { retention, is_own }| {
        let whose = if is_own { "its own" } else { "the server's" };
        say!("The logs and artifacts of {name} are kept {retention}, by {whose} policy.");
    })
}

fn amount(checked: &Checked) -> String {
    format!("{} of {}", counted(checked.files, "file"), ByteSize(checked.bytes))
}

fn conclude(checked: &Checked, consequence: &str) -> Result {
    for flaw in &checked.flaws {
        tell!(
            "{}{}: {}",
            flaw.path,
            flaw.run.as_ref().map(|run| format!(" of {run}")).unwrap_or_default(),
            flaw.problem
        );
    }
    match checked.flaws.len() {
        0 => Ok(()),
        count => Err(Failure::Say(NOT_PASSED, format!("found {}{consequence}", counted(count, "flaw")))),
    }
}

async fn backup(to: &Path, installation: Installation, format: Format) -> Result {
    let done = admin::backup(&settings(installation)?, to).await?;
    show(&done, format, |done| {
        say!(
            "Backed up the database, {} and {} to {}.",
            counted(done.repositories, "mirror"),
            amount(&done.blobs),
            to.display()
        );
        done.secret_key_file
            .iter()
            .filter(|file| file.exists())
            .for_each(|file| say!("The key in {} is not in it; keep a copy of your own.", file.display()));
    })?;
    conclude(&done.blobs, " in the original; the backup has all the rest")
}

fn restore(from: &Path, data: Option<PathBuf>, config: Option<PathBuf>, format: Format) -> Result {
    let settings = settings(Installation { data, config, database: None, blobs: None })?;
    let done = admin::restore(from, &settings.data)?;
    show(&done, format, |done| {
        say!("Restored {} to {}.", amount(&done.files), settings.data.display());
        if !done.has_secret_key {
            say!(
                "No secret key came with it. That matters only if the server had a `secret_key_file`: give it the same."
            );
        }
        if settings.database.is_some() || settings.blobs.is_some() {
            say!("Start the server without `database` and `blobs`, or move it there with `pipeline admin transfer`.");
        }
    })?;
    conclude(&done.files, " in the backup; all the rest is restored")
}

fn say_pruned(pruned: &Pruned, is_dry_run: bool, is_by_settings: bool) {
    pruned.runs.iter().for_each(|run| say!("{run}"));
    if pruned.expired > pruned.runs.len() {
        say!("and {} more", pruned.expired - pruned.runs.len());
    }
    let runs = counted(pruned.expired, "run");
    let verb = if is_dry_run { "would expire" } else { "expired" };
    say!("{runs} {verb}, with {}; {} stay.", ByteSize(pruned.freed_bytes), ByteSize(pruned.kept_bytes));
    if pruned.expired_artifacts > 0 {
        say!("{} past `keep` {verb} too.", counted(pruned.expired_artifacts, "artifact"));
    }
    if is_by_settings {
        say!("Logs and artifacts are kept {}.", pruned.retention);
        pruned.pipelines.iter().for_each(|(name, policy)| say!("Those of {name} are kept {policy}."));
    }
}

async fn transfer(data: &Path, database: &str, blobs: &str, format: Format) -> Result {
    show(admin::transfer(data, database, blobs).await?, format, |done| {
        let rows = counted(done.rows as usize, "row");
        let copied = counted(done.blobs as usize, "blob");
        say!(
            "Copied {rows}, {copied} of {} bytes, and the commits of {}.",
            done.bytes,
            counted(done.repositories, "mirror")
        );
        done.damaged.iter().for_each(|path| tell!("warning: {path} was damaged before, and is copied as it is"));
        say!("Start each server with this --database and --blobs, and the same PIPELINE_ADMIN_TOKEN.");
        done.secret_key_file
            .iter()
            .for_each(|file| say!("Each needs a copy of {} as its `secret_key_file`.", file.display()));
    })
}
