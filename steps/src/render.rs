//! `render`: a file from a template and the stage's settings.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pipeline_core::definition::settings::Settings;
use pipeline_core::settings;
use serde::Deserialize;

use crate::context::Context;
use crate::error::{Error, Result};

const MAX_TEMPLATE: u64 = 16 << 20;

#[derive(Debug, Deserialize)]
pub struct Options {
    pub template: PathBuf,
    pub to: PathBuf,
    pub host: Option<String>,
    /// Write nothing. A deployment does this for all its templates before its first step.
    #[serde(default)]
    pub only_check: bool,
}

pub fn step(context: &Context, options: &Options) -> Result {
    // An earlier step may be about to make it.
    if options.only_check && !options.template.exists() {
        return Ok(());
    }
    let (text, has_secret) = fill(&options.template, &context.settings()?, options.host.as_deref())?;
    if !options.only_check {
        write(&options.to, &text, &options.template, has_secret)
            .map_err(Error::cannot(format!("write {}", options.to.display())))?;
        tell!("Wrote {}", options.to.display());
    }
    Ok(())
}

/// The text, and whether a setting's secret went into it. Secrets and other names come from the process's variables.
pub fn fill(template: &Path, settings: &Settings, host: Option<&str>) -> Result<(String, bool)> {
    let name = template.display().to_string();
    let cannot = || Error::cannot(format!("read {}", template.display()));
    if template.metadata().map_err(cannot())?.len() > MAX_TEMPLATE {
        return Err(Error::Failed(format!("{name} is larger than the limit of {} MiB", MAX_TEMPLATE >> 20)));
    }
    let bytes = std::fs::read(template).map_err(cannot())?;
    let mut text = pipeline_core::text::decode(&bytes)
        .map_err(|bad| Error::Failed(format!("{name}:{}: {}; save it as UTF-8", bad.line(), bad.problem)))?;
    if bytes.windows(2).any(|pair| pair == b"\r\n") {
        text = text.replace('\n', "\r\n");
    }
    let has_secret = std::cell::Cell::new(false);
    let variable = |name: &str| std::env::var(name).ok();
    let secret = |name: &str| variable(name).inspect(|_| has_secret.set(true));
    let text = settings::render(&name, &text, &settings.on(host, &secret), &variable)?;
    Ok((text, has_secret.get()))
}

/// Whole or not at all, and with the template's mode. With a secret in it, only its owner can read it.
pub fn write(to: &Path, text: &str, template: &Path, has_secret: bool) -> std::io::Result<()> {
    let folder = to.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    let mode = template.metadata()?.permissions().mode() & if has_secret { 0o700 } else { 0o777 };
    file.as_file().set_permissions(PermissionsExt::from_mode(mode))?;
    file.persist(to).map(drop).map_err(|error| error.error)
}
