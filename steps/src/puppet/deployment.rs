//! Deploys Puppet code as a directory environment, in a scratch folder that is laid out like [`ROOT`] on a host.
//!
//! | Path | Content |
//! |---|---|
//! | `environments/NAME/` | The code, with the modules of its Puppetfile |
//! | `modules/` | The step's `modules` |
//! | `ruby/`, `environment.json` | The programs that run Puppet, and their settings |
//! | `hiera.yaml`, `data/` | The step's `parameters` and the stage's settings, as Hiera's global layer |

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::shortened;
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::git::Revision;
use super::modules::Fetcher;
use super::puppetfile::{self, UseInstalled};
use super::secrets;
use super::working_tree::{self, Ignored};
use crate::error::{Error, Result};
use crate::recipe::Source;
use crate::site::{self, Parameters};

/// Each apply replaces it, so paths into it stay the same from run to run.
pub const ROOT: &str = "/opt/pipeline";

/// The arguments that say what an environment is made of.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Code {
    /// A control repository, or a folder that is laid out like one.
    pub path: Option<PathBuf>,
    /// From `path`. By default Puppet's main manifest; `roles` insists on a generated one.
    pub manifest: Option<String>,
    pub modules: BTreeMap<String, Source>,
    /// By default `Puppetfile` in `path`, if it is there.
    pub puppetfile: Option<PathBuf>,
    pub parameters: Parameters,
    /// Puppet's. By default the stage's, or else `production`.
    pub environment: Option<String>,
    /// The private key, or a file that holds it.
    pub eyaml_key: Option<Secret>,
    /// Patterns, from `path`.
    pub include_ignored: Vec<String>,
}

impl Code {
    /// As with r10k, a character that Puppet does not allow in the name becomes `_`.
    pub(super) fn environment(&self) -> String {
        let named = self.environment.clone().or(std::env::var("PIPELINE_ENVIRONMENT").ok());
        let name = named.filter(|name| !name.is_empty()).unwrap_or("production".into());
        name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect()
    }

    /// As ruby/eyaml.rb takes it: in Base64, and empty if there is none.
    pub(super) fn encoded_eyaml_key(&self) -> Result<Secret> {
        let key = match self.eyaml_key.as_ref().map(Secret::expose) {
            None => String::new(),
            Some(key) if key.contains("PRIVATE KEY") => key.into(),
            Some(file) => {
                let unreadable = |error| format!("`eyaml_key` is neither a key nor a file that can be read: {error}");
                let bytes = std::fs::read(file).map_err(|error| Error::Refused(unreadable(error)))?;
                let key = pipeline_core::text::decode(&bytes).ok().filter(|key| key.contains("PRIVATE KEY"));
                key.ok_or_else(|| Error::Refused(format!("`eyaml_key`: {file} holds no private key in PEM form")))?
            }
        };
        Ok(STANDARD.encode(key.trim_start_matches('\u{feff}')).into())
    }

    /// All that can be told to be wrong before anything is fetched.
    pub(super) fn check(&self) -> Result {
        site::check(&self.parameters)?;
        if let Some(path) = self.path.as_ref().filter(|path| !path.is_dir()) {
            return Err(Error::Refused(format!("there is no folder {}", path.display())));
        }
        match self.modules.keys().find(|name| !site::is_class_name(name) || name.contains(':')) {
            None => Ok(()),
            Some(name) => Err(Error::Refused(format!(
                "`{}` cannot be a module's name; give it without its author, as in `stdlib`",
                shortened(name)
            ))),
        }
    }
}

/// Where the files of [`Code::path`] come from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    WorkingTree(UseInstalled),
    /// They were exported from this commit, and may use the modules that are installed in that working tree.
    Commit(&'a Revision, &'a Path),
}

pub struct Deployment {
    scratch: TempDir,
    pub environment: String,
    /// What a user should know of the code.
    pub warnings: Vec<String>,
}

impl Deployment {
    /// `programs` are further files for `ruby/`.
    pub async fn make(
        fetcher: &Fetcher<'_>,
        code: &Code,
        origin: Origin<'_>,
        programs: &[(&str, &str)],
    ) -> Result<Self> {
        code.check()?;
        let mut deployment =
            Self { scratch: fetcher.context.scratch()?, environment: code.environment(), warnings: Vec::new() };
        std::fs::create_dir_all(deployment.code())?;
        std::fs::create_dir(deployment.root().join("modules"))?;
        for (name, source) in &code.modules {
            tell!("Module {name}: {source}");
            let installed = fetcher.install(source, &deployment.root().join("modules").join(name)).await;
            installed.map_err(|error| error.of(format!("module `{name}`")))?;
        }
        let moduledir = deployment.add_code(fetcher, code, origin).await?;
        deployment.check_manifest(code)?;
        deployment.link_own_module()?;
        deployment.warn_of_unread_data();

        let names = code.parameters.iter().map(|(class, values)| (class, Vec::from_iter(values.keys())));
        let settings = json!({
            "environment": deployment.environment, "manifest": code.manifest, "moduledir": moduledir,
            "parameters": BTreeMap::from_iter(names), "secrets": secrets::in_files(fetcher.context, &deployment.code()).await?,
        });
        deployment.write("environment.json", &settings.to_string())?;
        deployment.write("hiera.yaml", super::hiera::CONFIGURATION)?;
        for (name, text) in super::ruby::SHARED.iter().chain(programs) {
            deployment.write(&format!("ruby/{name}"), text)?;
        }
        Ok(deployment)
    }

    pub fn root(&self) -> &Path {
        self.scratch.path()
    }

    pub fn code(&self) -> PathBuf {
        self.root().join("environments").join(&self.environment)
    }

    pub fn write(&self, name: &str, text: &str) -> Result {
        let file = self.root().join(name);
        std::fs::create_dir_all(file.parent().unwrap_or(&file))?;
        Ok(std::fs::write(file, text)?)
    }

    /// Returns the Puppetfile's `moduledir`.
    async fn add_code(&self, fetcher: &Fetcher<'_>, code: &Code, origin: Origin<'_>) -> Result<Option<String>> {
        let folder = code.path.as_deref().map(Path::canonicalize).transpose()?;
        let mut revision = None;
        let mut ignored = Ignored::default();
        let (working_tree, use_installed) = match origin {
            Origin::Commit(exported, working_tree) => {
                revision = Some(exported.clone());
                (Some(working_tree), UseInstalled::IfPinned)
            }
            Origin::WorkingTree(use_installed) => {
                if let Some(folder) = &folder {
                    revision = Revision::of_working_tree(folder).await?;
                    ignored = Ignored::under(fetcher.context, folder, &code.include_ignored).await?;
                    ignored.announce(folder);
                }
                (folder.as_deref(), if folder.is_some() { use_installed } else { UseInstalled::Never })
            }
        };
        if let Some(folder) = &folder {
            working_tree::copy(folder, &self.code(), &ignored)?;
        }
        if let Origin::Commit(_, working_tree) = origin {
            let ignored = Ignored::under(fetcher.context, working_tree, &code.include_ignored).await?;
            ignored.copy_kept(working_tree, &self.code())?;
        }
        if let Some(revision) = &revision {
            revision.record_in(&self.code(), &self.environment).await?;
        }

        let usual = code.path.as_ref().map(|path| path.join("Puppetfile")).filter(|usual| usual.exists());
        let Some(puppetfile) = code.puppetfile.as_ref().or(usual.as_ref()) else { return Ok(None) };
        let control_branch = revision.as_ref().and_then(|revision| revision.branch.as_deref());
        tell!("Modules of the Puppetfile{}", control_branch.map(|it| format!(" of {it}")).unwrap_or_default());
        let environment = &self.environment;
        let request = puppetfile::Request { puppetfile, environment, control_branch, working_tree, use_installed };
        puppetfile::install(fetcher, &request, &self.code()).await.map(Some)
    }

    fn check_manifest(&self, code: &Code) -> Result {
        let Some(manifest) = code.manifest.as_deref().filter(|manifest| *manifest != "roles") else { return Ok(()) };
        if !manifest.starts_with('/') && !manifest.contains("..") && has_manifests(&self.code().join(manifest)) {
            return Ok(());
        }
        Err(Error::Refused(format!("there is no manifest `{}` inside `path`", shortened(manifest))))
    }

    /// If the code is a module rather than a control repository, its classes are found under its name.
    fn link_own_module(&self) -> Result {
        let is_module =
            self.code().join("manifests/init.pp").exists() && !self.code().join("environment.conf").exists();
        let metadata = std::fs::read(self.code().join("metadata.json")).ok().filter(|_| is_module);
        let metadata: Value = metadata.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        let name = metadata["name"].as_str().and_then(|name| name.rsplit(['-', '/']).next());
        let link = name.filter(|name| site::is_class_name(name)).map(|name| self.root().join("modules").join(name));
        if let Some(link) = link.filter(|link| !link.exists()) {
            std::os::unix::fs::symlink(Path::new("../environments").join(&self.environment), link)?;
        }
        Ok(())
    }

    fn warn_of_unread_data(&mut self) {
        let folder =
            ["hieradata", "data"].into_iter().find(|folder| self.code().join(folder).join("common.yaml").exists());
        if let Some(folder) = folder.filter(|_| !self.code().join("hiera.yaml").exists()) {
            self.warnings.push(format!("the code has no `hiera.yaml`, so its own hierarchy does not read `{folder}`"));
        }
    }
}

pub fn has_manifests(path: &Path) -> bool {
    let mut inside = walkdir::WalkDir::new(path).follow_links(true).into_iter().flatten();
    inside.any(|entry| entry.path().extension().is_some_and(|end| end == "pp"))
}
