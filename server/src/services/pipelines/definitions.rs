//! Reads a pipeline's definition from a file, or from a commit of its repository.

use std::path::Path;

use pipeline_core::definition::settings::Files;
use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::{GitUrl, Pin};
use pipeline_core::language;

use crate::adapters::fragments;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::services::context::Context;

fn parse(config: &Config, file: &str, default_name: &str, bytes: &[u8], others: &Files) -> Result<Definition> {
    let definition = language::parse_with(file, default_name, bytes, others)?;
    let stages = definition.stages.len();
    let limit = config.limits.stages;
    if stages > limit {
        return Err(Error::TooLarge(format!(
            "{file} has {stages} stages; the server's limit is {limit} (limits.stages)"
        )));
    }
    Ok(definition)
}

pub fn from_file(config: &Config, path: &Path, bytes: &[u8], others: &Files) -> Result<Definition> {
    let mut definition = parse(config, &path.to_string_lossy(), &language::default_name(path), bytes, others)?;
    if let Some(repository) = definition.repositories.first().filter(|_| definition.source.is_none()) {
        return Err(Error::Invalid(format!(
            "`{}` is a further repository, so the file needs a `source`",
            repository.name
        )));
    }
    let further = definition.repositories.iter_mut().map(|repository| &mut repository.git);
    for url in definition.source.iter_mut().map(|source| &mut source.git).chain(further) {
        *url = url.starting_from(path.parent().unwrap_or(Path::new("")));
    }
    Ok(definition)
}

/// The definition at the pinned commit. Its source is the repository that it was found in.
pub async fn from_repository(context: &Context, repo: &GitUrl, file: &str, pin: &Pin) -> Result<Definition> {
    let tree = context.mirrors.tree(pin).await?;
    let bytes = tree.read_file(file).await?;
    let others = fragments::at_commit(&tree, file, &bytes).await?;
    let mut definition =
        parse(&context.config, file, &language::default_name(&Path::new(&repo.stem()).join(file)), &bytes, &others)?;
    definition.source = Some(Source { git: repo.clone(), ..definition.source.unwrap_or_default() });
    for repository in &mut definition.repositories {
        // As for a submodule, `../docs.git` lies beside the source.
        repository.git = GitUrl::new(repo.to_string()).join(&repository.git.to_string());
    }
    Ok(definition)
}
