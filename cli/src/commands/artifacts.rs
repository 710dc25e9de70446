//! `artifact`.

use std::path::{Path, PathBuf};

use pipeline_core::ids::{Digest, Digester, RunName};
use pipeline_core::provenance::VerifyError;
use pipeline_core::provenance::{Envelope, PublicKey, StageUse, Trace};
use pipeline_core::{api, language};
use serde_json::Value;

use super::pipelines::PipelineFile;
use super::status::show;
use crate::arguments::{Artifact, Format};
use crate::client::{Client, attempt_query};
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::saved_login::SavedLogin;
use crate::terminal::{self, say_json, say_table};

pub async fn run(command: Artifact) -> Result {
    match command {
        Artifact::Get { run, artifact, out, attempt, format } => get(&run, &artifact, attempt, &out, format).await,
        Artifact::List { run, artifact, attempt, format } => list(&run, &artifact, attempt, format).await,
        Artifact::Trace { run, artifact, export, format } => {
            let client = Client::from_environment()?;
            let path = api::artifact_path(&run, &artifact);
            if !export {
                return show(client.get(&format!("{path}/trace")).await?, format, in_words);
            }
            let envelope: Envelope = client.get(&format!("{path}/provenance")).await?;
            fetch_key(&client).await?;
            say_json(&envelope)
        }
        Artifact::Key(format) => {
            show(fetch_key(&Client::from_environment()?).await?, format, |key| say!("{}", key.pem.trim_end()))
        }
        Artifact::Verify { file, key, archive, format } => verify(&file, key, archive, format),
    }
}

async fn get(name: &RunName, wanted: &str, attempt: Option<u32>, out: &Path, format: Format) -> Result {
    let artifact = &Client::from_environment()?.fetch_artifact(name, wanted, attempt, out).await?;
    if format.json {
        return say_json(artifact);
    }
    say!("{}  {}", artifact.digest, artifact.name);
    Ok(())
}

async fn list(name: &RunName, wanted: &str, attempt: Option<u32>, format: Format) -> Result {
    let path = format!("{}/files{}", api::artifact_path(name, wanted), attempt_query(attempt));
    let listing = Client::from_environment()?.get(&path).await?;
    show(listing, format, |api::ArtifactFiles { files, is_cut }| {
        let path = |file: &api::ArtifactFile| {
            format!("{}{}", file.path, file.link.as_ref().map(|it| format!(" -> {it}")).unwrap_or_default())
        };
        say_table(
            ["BYTES", "PATH"],
            files.iter().map(|file| [file.size.to_string(), path(file).replace(char::is_control, "?")]),
        );
        if is_cut {
            tell!("It has more files than these.");
        }
    })
}

fn in_words(it: Trace) {
    say!("{}  sha256 {}", it.artifact.name, it.artifact.digest);
    let image = it.image.map(|name| format!(", in {name}")).unwrap_or_default();
    say!(
        "Made by {} {} (attempt {}) on {}{image}, {}",
        it.run,
        it.stage,
        it.attempt,
        it.runner,
        it.started_at.to_the_minute()
    );
    if let Some((source, commit)) = it.source.zip(it.commit) {
        let at = it.git_ref.map(|name| format!(" ({name})")).unwrap_or_default();
        say!("Commit {commit}{at} of {source}{}", if it.untrusted { ", from a fork" } else { "" });
    }
    it.repositories
        .iter()
        .for_each(|further| say!("Commit {} of {}, in {}", further.commit, further.source, further.path));
    say!("Definition {}", it.definition);
    it.params.iter().for_each(|(name, value)| say!("Parameter {name}={value}"));
    it.inputs.iter().for_each(|input| say!("Input {} {}", input.name, input.digest));
    let row = |it: StageUse| {
        let status = terminal::status(it.appearance());
        let place = it.environment.map(|name| if it.deployed { format!("{name}, in place") } else { name });
        [it.run.to_string(), it.stage, status, place.unwrap_or_default()]
    };
    if !it.stages.is_empty() {
        say!("");
        say_table(["RUN", "STAGE", "STATUS", "ENVIRONMENT"], it.stages.into_iter().map(row));
    }
}

fn known_key(id: Digest) -> Result<PathBuf> {
    Ok(SavedLogin::path()?.with_file_name("keys").join(format!("{id}.pem")))
}

async fn fetch_key(client: &Client) -> Result<PublicKey> {
    let key: PublicKey = client.get("/provenance-key").await?;
    let remember = |file: PathBuf| {
        std::fs::create_dir_all(file.with_file_name("")).and_then(|()| std::fs::write(&file, &key.pem)).ok()
    };
    if known_key(key.id).ok().and_then(remember).is_none() {
        tell!("warning: the server's key could not be saved, so `artifact verify` will need --key");
    }
    Ok(key)
}

fn verify(file: &Path, key: Option<PathBuf>, archive: Option<PathBuf>, format: Format) -> Result {
    let read = |path: &Path| PipelineFile::read(path).and_then(|file| Ok(language::decode(&file.shown, &file.bytes)?));
    let envelope: Envelope = serde_json::from_str(&read(file)?)
        .map_err(|error| Failure::new(format!("{} is not a signed statement: {error}", file.display())))?;
    let key = key.or_else(|| envelope.key_ids().filter_map(|id| known_key(id).ok()).find(|path| path.exists()));
    let unknown = "it is signed with a key that is not known here; give the server's with --key, as `pipeline artifact key` prints it";
    let key = key.ok_or(Failure::Say(NOT_PASSED, unknown.into()))?;
    let statement = envelope.verify(&read(&key)?).map_err(|error| match error {
        VerifyError::NotAKey => Failure::cannot(format!("use {}", key.display()))(error),
        _ => Failure::Say(NOT_PASSED, error.to_string()),
    })?;
    let text = |pointer: &str| {
        statement.pointer(pointer).and_then(Value::as_str).unwrap_or_default().replace(char::is_control, "?")
    };
    if let Some(archive) = archive {
        let digest = digest_of(&archive).map_err(Failure::cannot(format!("read {}", archive.display())))?;
        if digest.to_string() != text("/subject/0/digest/sha256") {
            return Err(Failure::Say(
                NOT_PASSED,
                format!("the statement is not about {}, whose digest is {digest}", archive.display()),
            ));
        }
    }
    if format.json {
        return say_json(&statement);
    }
    say!("Verified: {}  sha256 {}", text("/subject/0/name"), text("/subject/0/digest/sha256"));
    say!("Made by {}", text("/predicate/runDetails/metadata/invocationId"));
    let source = |field: &str| text(&format!("/predicate/buildDefinition/resolvedDependencies/0/{field}"));
    if !source("uri").is_empty() {
        say!("Commit {} of {}", source("digest/gitCommit"), source("uri"));
    }
    Ok(())
}

fn digest_of(file: &Path) -> std::io::Result<Digest> {
    Ok(Digester::read(std::fs::File::open(file)?)?.digest())
}
