//! A model's files, from a folder or a package, with the recipes that `pipeline vendor` has copied.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::BufWriter;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pipeline_core::definition::built_in::TARGETS;
use pipeline_core::formats::properties;
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::language::libraries::{LOCK, digest_of, folder_of, read_lock};
use pipeline_core::language::parse_data;
use pipeline_core::protocol::SharedBy;
use pipeline_core::protocol::step_socket::Request;
use pipeline_core::text::decode;
use pipeline_topology;
use pipeline_topology::{Files, Finding, MAX_FILE_SIZE, Model, Reading};
use tar::Builder;
use tempfile::TempDir;
use walkdir::WalkDir;

use super::maven::{MODEL_FOLDER, Pom};
use crate::archive;
use crate::context::Context;
use crate::error::{Error, Result};

pub const TARGETS_FILE: &str = "targets.yml";
const PARTS: [&str; 5] = ["descriptor", "graph", "instances", "commands", TARGETS_FILE];
const MAX_FILES: usize = 50_000;

pub struct Project {
    /// What goes before a file's path in messages.
    prefix: String,
    places: BTreeMap<String, PathBuf>,
    files: Files,
    scratch: TempDir,
}

/// The folder that has `graph/`, for a folder, an archive or an archive's URL.
pub async fn fetch(place: &Path, scratch: &Path) -> Result<PathBuf> {
    if !place.exists() && !place.to_str().is_some_and(archive::is_url) {
        return Err(Error::Refused(format!("there is no folder or archive {}", place.display())));
    }
    let folder = match place.is_dir() {
        true => place.into(),
        false => archive::fetch(&place.to_string_lossy(), scratch, &PARTS).await?,
    };
    Ok(Some(folder.join(MODEL_FOLDER))
        .filter(|maven| maven.is_dir() && !folder.join("graph").exists())
        .unwrap_or(folder))
}

fn digest(path: &Path) -> std::io::Result<Digest> {
    Ok(Digester::read(File::open(path)?)?.digest())
}

impl Project {
    pub async fn open(context: &Context, path: &Path) -> Result<Self> {
        let scratch = context.scratch()?;
        let folder = fetch(path, scratch.path()).await?;
        let shown = if path.is_dir() { &folder } else { path };
        let prefix = format!("{}/", shown.to_string_lossy().trim_end_matches('/')).trim_start_matches("./").into();
        let mut project = Self { prefix, places: BTreeMap::new(), files: Files::new(), scratch };
        PARTS.iter().try_for_each(|part| project.add(part, &folder.join(part)))?;
        let top = if path.is_dir() { PathBuf::from("/") } else { project.scratch.path().canonicalize()? };
        if let Some(pom) = Pom::of_model(&folder, &top)? {
            project.fill_in(&pom)?;
        }
        if path.is_dir() {
            project.add_recipes(&folder.canonicalize()?)?;
        }
        if let Some(file) = project.file(TARGETS_FILE) {
            parse_data(&project.shown(TARGETS_FILE), TARGETS, &fs::read(file)?)?;
        }
        Ok(project)
    }

    /// The package that the server has handed to the run.
    pub(super) async fn recall(context: &Context, key: Digest) -> Result<Self> {
        let scratch = context.scratch()?;
        let to = scratch.path().join("package.tar");
        if context.ask(Request::Recall { key, of: SharedBy::default(), to: to.clone() }).await? != Some(true) {
            return Err(Error::Failed("the server no longer has the model that was deployed; deploy again".into()));
        }
        Ok(Self { prefix: String::new(), ..Self::open(context, &to).await? })
    }

    fn add(&mut self, at: &str, from: &Path) -> Result {
        let entries =
            WalkDir::new(from).follow_links(true).into_iter().filter_entry(|entry| entry.file_name() != ".git");
        // A link that leads nowhere, or back to a folder around it, is passed over.
        for entry in entries
            .filter(|entry| from.exists() && !entry.as_ref().is_err_and(|it| it.path().is_some_and(Path::is_symlink)))
        {
            let entry = entry.map_err(std::io::Error::from)?;
            if self.files.len() == MAX_FILES {
                return Err(Error::Refused(format!("a model has at most {MAX_FILES} files")));
            } else if entry.file_type().is_file() {
                let place = entry.path();
                let cannot = || Error::cannot(format!("read {}", entry.path().display()));
                let within = place.strip_prefix(from).unwrap_or(place).to_string_lossy();
                let path = format!("{at}/{within}").trim_end_matches('/').to_owned();
                let is_read = place.metadata()?.len() <= MAX_FILE_SIZE as u64
                    && (!path.contains("/files/") || path.ends_with(".graph"));
                let bytes = is_read.then(|| fs::read(place)).transpose().map_err(cannot())?;
                self.files
                    .insert(path.clone(), pipeline_topology::File { digest: digest(place).map_err(cannot())?, bytes });
                self.places.insert(path, place.into());
            }
        }
        Ok(())
    }

    /// Puts a filled copy in the place of each text file that names a property, so that a package needs no POM.
    fn fill_in(&mut self, pom: &Pom) -> Result {
        for (number, (path, place)) in self.places.iter_mut().enumerate() {
            if path == TARGETS_FILE || place.metadata()?.len() > MAX_FILE_SIZE as u64 {
                continue;
            }
            let bytes = fs::read(&*place)?;
            let is_properties = path.ends_with(".properties");
            let text = match str::from_utf8(&bytes) {
                Ok(text) if !text.contains('\0') => Some(text.to_owned()),
                // What is only shipped keeps its bytes.
                _ if path.contains("/files/") => None,
                _ if is_properties => decode(&properties::readable(&bytes)).ok(),
                _ => decode(&bytes).ok(),
            };
            let Some(filled) = text.and_then(|text| Some(pom.fill(&text)).filter(|filled| *filled != text)) else {
                continue;
            };
            let copy = self.scratch.path().join(format!("filled-{number}"));
            fs::write(&copy, &filled)?;
            fs::set_permissions(&copy, place.metadata()?.permissions())?;
            *place = copy;
            if let Some(file) = self.files.get_mut(path) {
                file.digest = Digest::of(&filled);
                file.bytes = file.bytes.take().map(|_| filled.into_bytes());
            }
        }
        Ok(())
    }

    /// Those that some graph file names, each under `graph/NAME/`, if they are what the lock file says.
    fn add_recipes(&mut self, folder: &Path) -> Result {
        let Some(top) = folder.ancestors().find(|top| top.join(LOCK).is_file()) else { return Ok(()) };
        let mut lock = read_lock(&fs::read(top.join(LOCK))?).map_err(Error::failed)?;
        lock.retain(|name, _| {
            !folder.join("graph").join(name).exists() && top.join(folder_of(name)).join("graph").is_dir()
        });
        while let Some((name, locked)) =
            lock.keys().find(|name| self.imports(name)).cloned().and_then(|it| lock.remove_entry(&it))
        {
            let at = format!("graph/{name}");
            let copy = top.join(folder_of(&name));
            self.add(&at, &copy.join("graph"))?;
            let own = self
                .places
                .iter()
                .filter_map(|(path, place)| Some((path.strip_prefix(&at)?.strip_prefix('/')?, place)));
            let found = own.map(|(path, place)| Ok((format!("graph/{path}"), digest_of(&fs::read(place)?))));
            if found.collect::<Result<BTreeMap<_, _>>>()?
                != locked.files.into_iter().filter(|(it, _)| it.starts_with("graph/")).collect()
            {
                return Err(Error::Failed(format!(
                    "{} has been changed since it was copied; run `pipeline vendor`",
                    folder_of(&name)
                )));
            }
        }
        Ok(())
    }

    fn imports(&self, namespace: &str) -> bool {
        let graphs = self.files.iter().filter(|(path, _)| path.starts_with("graph/") && path.ends_with(".graph"));
        let names_it = |line: &str| {
            line.split('#').next().is_some_and(|it| {
                it.rsplit_once('/').is_some_and(|(path, _)| path.split([' ', '\t', '/']).any(|it| it == namespace))
            })
        };
        graphs.filter_map(|(_, file)| decode(file.bytes.as_ref()?).ok()).any(|text| text.lines().any(names_it))
    }

    pub fn size(&self) -> usize {
        self.files.len()
    }

    pub(super) fn file(&self, path: &str) -> Option<&PathBuf> {
        self.places.get(path)
    }

    pub(super) fn shown(&self, path: &str) -> String {
        format!("{}{path}", self.prefix)
    }

    pub fn read(&self, reading: Reading) -> (Model, Vec<Finding>) {
        Model::read(&self.files, &self.prefix, reading)
    }

    /// The same files give the same bytes.
    pub fn package(&self, to: &Path) -> Result<Digest> {
        let write = || {
            to.parent().map(fs::create_dir_all).transpose()?;
            let mut tar = Builder::new(BufWriter::new(File::create(to)?));
            self.places.iter().try_for_each(|(path, place)| add_file(&mut tar, path, place))?;
            tar.into_inner()?.into_inner()?;
            digest(to)
        };
        write().map_err(Error::cannot(format!("write {}", to.display())))
    }

    /// Under `recipe/`. Scripts become executable, and get the encoding and the line ends that a host needs.
    pub(super) fn add_recipe(&self, tar: &mut Builder<File>, folder: &str) -> std::io::Result<()> {
        for (path, place) in &self.places {
            let Some(within) = path.strip_prefix(folder).filter(|rest| rest.starts_with('/')) else { continue };
            let is_script = within.starts_with("/scripts/");
            let at = format!("recipe{within}");
            let bytes = self.files[path].bytes.as_ref().filter(|_| is_script || within.ends_with(".pp"));
            let text = bytes.and_then(|bytes| decode(bytes).ok()).filter(|text| !text.contains('\0'));
            match text {
                Some(text) => archive::add_bytes(tar, &at, 0o755, text.len() as u64, text.as_bytes())?,
                None if is_script => archive::add_bytes(tar, &at, 0o755, place.metadata()?.len(), File::open(place)?)?,
                None => add_file(tar, &at, place)?,
            }
        }
        Ok(())
    }
}

pub(super) fn add_file(tar: &mut Builder<impl std::io::Write>, at: &str, place: &Path) -> std::io::Result<()> {
    let about = place.metadata()?;
    archive::add_bytes(
        tar,
        at,
        if about.permissions().mode() & 0o100 == 0 { 0o644 } else { 0o755 },
        about.len(),
        File::open(place)?,
    )
}
