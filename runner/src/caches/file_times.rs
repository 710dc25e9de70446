//! Gives sources the times with which `make` and `cargo` rebuild exactly what has changed since a cache was saved.
//!
//! A cache has the times of its own files, and a manifest with the content and the time of every source. An unchanged
//! source gets its time back, so it stands to each cached file as it did then. Any other source is newer than all.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use pipeline_core::ids::{Digest, Digester};
use pipeline_core::text::wording::{counted, shortened};
use serde::{Deserialize, Serialize};
use walkdir::WalkDir;

use crate::archive::{Workspace, from_nanoseconds, set_time, to_nanoseconds};
use crate::checkout::Sources;
use crate::kept::stamp_of;

/// A changed source is at least this much newer than the cache, for tools that count whole seconds.
const MARGIN: Duration = Duration::from_secs(2);

const MAX_MANIFEST_SIZE: u64 = 1 << 30;

/// What a build depends on besides files, each under its name for people.
pub type Conditions = BTreeMap<String, Digest>;

/// A file or folder that the workspace has before any cache is restored: of the checkout, or of an input.
struct Source {
    path: PathBuf,
    /// A digest of a file's mode and content, or of the names in a folder.
    id: String,
    kind: Kind,
    /// Just before the steps: its time, and its stamp.
    before_steps: Option<(SystemTime, Digest)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    CheckedOut,
    Input,
    Folder,
}

/// The sources, by their [`name_of`].
#[derive(Default)]
pub struct Inventory(BTreeMap<String, Source>);

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    conditions: Conditions,
    /// In nanoseconds: no file of the cache is later.
    latest: u64,
    /// The id and the time of each source, or `None` if the steps changed the source.
    sources: BTreeMap<String, Option<(String, u64)>>,
}

/// What one cache means for the sources.
pub struct Comparison {
    /// How much earlier all of the cache's times must be, to lie before now.
    pub shift: Duration,
    /// The sources that are not in this map are newer than the cache.
    times: HashMap<PathBuf, SystemTime>,
    changed_files: usize,
    /// Why every source counts as changed.
    pub invalidated_by: Option<String>,
}

/// Any path as text. That of a folder ends in a slash.
fn name_of(path: &Path, kind: Kind) -> String {
    format!("{}{}", path.as_os_str().as_encoded_bytes().escape_ascii(), if kind == Kind::Folder { "/" } else { "" })
}

/// `make` does not rebuild when its own rules change.
fn is_makefile(name: &str) -> bool {
    let file = name.rsplit('/').next().unwrap_or(name);
    matches!(file, "Makefile" | "makefile" | "GNUmakefile") || [".mk", ".mak"].iter().any(|end| file.ends_with(end))
}

fn digest_of_input(path: &Path, about: &fs::Metadata) -> io::Result<Digest> {
    let content = match about.is_symlink() {
        true => Digest::of(fs::read_link(path)?.as_os_str().as_encoded_bytes()),
        false => Digester::read(File::open(path)?)?.digest(),
    };
    Ok(Digest::of(format!("{} {content}", about.mode())))
}

impl Inventory {
    pub fn take(workspace: &Workspace, checkouts: &mut Sources) -> io::Result<Self> {
        let checked_out = Mutex::new(HashMap::new());
        checkouts.visit_unchanged(|path, id| {
            checked_out.lock().unwrap_or_else(PoisonError::into_inner).insert(path, id);
            None
        })?;
        let checked_out = checked_out.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut inventory = Self::default();
        let mut listings: HashMap<PathBuf, Digester> = HashMap::new();
        let entries = WalkDir::new(&workspace.folder).sort_by_file_name().into_iter();
        for entry in entries.filter_entry(|entry| entry.file_name() != ".git") {
            let entry = entry?;
            let path = entry.path().strip_prefix(&workspace.folder).unwrap_or(entry.path());
            if let Some(listing) = path.parent().and_then(|parent| listings.get_mut(parent)) {
                listing.update(&[entry.file_name().as_encoded_bytes(), b"/"].concat());
            }
            match checked_out.get(path) {
                Some(id) => inventory.add(path.into(), *id, Kind::CheckedOut),
                None if entry.file_type().is_dir() => drop(listings.insert(path.into(), Digester::default())),
                None => inventory.add(path.into(), digest_of_input(entry.path(), &entry.metadata()?)?, Kind::Input),
            }
        }
        listings.into_iter().for_each(|(path, listing)| inventory.add(path, listing.digest(), Kind::Folder));
        Ok(inventory)
    }

    fn add(&mut self, path: PathBuf, id: Digest, kind: Kind) {
        let id = id.to_string()[..32].into();
        self.0.insert(name_of(&path, kind), Source { path, id, kind, before_steps: None });
    }

    pub fn contains(&self, path: &Path) -> bool {
        [Kind::Input, Kind::Folder].iter().any(|kind| self.0.contains_key(&name_of(path, *kind)))
    }

    pub fn compare(&self, manifest: &Manifest, conditions: &Conditions, now: SystemTime) -> Comparison {
        let saved_time = |name: &String, source: &Source| {
            manifest
                .sources
                .get(name)?
                .as_ref()
                .filter(|(id, _)| *id == source.id)
                .map(|(_, time)| from_nanoseconds(*time))
        };
        let files = || self.0.iter().filter(|(_, source)| source.kind != Kind::Folder);
        let deleted =
            Vec::from_iter(manifest.sources.keys().filter(|name| !name.ends_with('/') && !self.0.contains_key(*name)));
        let changed =
            Vec::from_iter(files().filter(|(name, source)| saved_time(name, source).is_none()).map(|(name, _)| name));
        let mut names = conditions.keys().chain(manifest.conditions.keys());
        let condition = names.find(|name| conditions.get(*name) != manifest.conditions.get(*name));
        // A makefile that the steps write is written again, from sources that are compared like any other.
        let is_written_by_steps = |name: &String| manifest.sources.get(name).is_some_and(Option::is_none);
        let makefile = changed.iter().chain(&deleted).find(|name| is_makefile(name) && !is_written_by_steps(name));
        let neighbours = neighbours_of(&deleted, &Vec::from_iter(files().map(|(name, _)| name.as_str())));
        let invalidated_by = match (condition, makefile, &neighbours) {
            (Some(name), ..) => Some(format!("of a change to {name}")),
            (_, Some(name), _) => Some(format!("of a change to `{}`", shortened(name))),
            (.., Err(name)) => Some(format!("`{}` was deleted", shortened(name))),
            _ => None,
        };

        let changed_files = changed.len() + deleted.len();
        let margin = if changed_files > 0 || invalidated_by.is_some() { MARGIN } else { Duration::ZERO };
        let shift = (from_nanoseconds(manifest.latest) + margin).duration_since(now).unwrap_or_default();
        let neighbours = neighbours.unwrap_or_default();
        let unchanged =
            self.0.iter().filter(|(name, _)| invalidated_by.is_none() && !neighbours.contains(name.as_str()));
        let times =
            unchanged.filter_map(|(name, source)| Some((source.path.clone(), saved_time(name, source)? - shift)));
        Comparison { shift, times: times.collect(), changed_files, invalidated_by }
    }

    /// A source keeps an old time only if every restored cache agrees, and then the latest of those times.
    pub fn set_times(
        &self,
        folder: &Path,
        checkouts: &mut Sources,
        restored: &[Comparison],
        now: SystemTime,
    ) -> io::Result<()> {
        let time_of =
            |path: &Path| restored.iter().map(|cache| cache.times.get(path).map_or(now, |time| now.min(*time))).max();
        checkouts.visit_unchanged(|path, _| time_of(&path))?;
        checkouts.note_new_times()?;
        let others = self.0.values().filter(|source| source.kind != Kind::CheckedOut);
        others
            .filter_map(|it| Some((&it.path, time_of(&it.path)?)))
            .try_for_each(|(path, time)| set_time(&folder.join(path), time))
    }

    /// For just before the steps.
    pub fn note_times(&mut self, folder: &Path) {
        for source in self.0.values_mut() {
            let about = folder.join(&source.path).symlink_metadata().ok();
            source.before_steps = about.and_then(|about| Some((about.modified().ok()?, crate::kept::stamp(&about))));
        }
    }

    /// For after the steps. `latest` is the time of the cache's newest file.
    pub fn manifest(&self, folder: &Path, conditions: Conditions, latest: SystemTime) -> Manifest {
        let entry = |(name, source): (&String, &Source)| {
            let is_unchanged =
                |stamp| source.kind == Kind::Folder || stamp_of(&folder.join(&source.path)).ok() == Some(stamp);
            let unchanged = source.before_steps.filter(|(_, stamp)| is_unchanged(*stamp));
            (name.clone(), unchanged.map(|(time, _)| (source.id.clone(), to_nanoseconds(time))))
        };
        Manifest { conditions, latest: to_nanoseconds(latest), sources: self.0.iter().map(entry).collect() }
    }
}

/// No file is newer for a deletion, so `make` would not notice that something still needs the deleted file, or must be
/// linked without it. Its neighbours stand in: the files in its folder, or else all with its extension.
/// The error is a deleted file that has none.
fn neighbours_of<'a>(deleted: &[&'a String], files: &[&'a str]) -> Result<BTreeSet<&'a str>, &'a str> {
    let place = |name: &'a str| (Path::new(name).parent(), Path::new(name).extension());
    let folders = BTreeSet::from_iter(files.iter().map(|name| place(name).0));
    let extensions = BTreeSet::from_iter(files.iter().map(|name| place(name).1));
    let mut wanted_folders = BTreeSet::new();
    let mut wanted_extensions = BTreeSet::new();
    for name in deleted {
        match place(name) {
            (folder, _) if folders.contains(&folder) => wanted_folders.insert(folder),
            (_, extension) if extensions.contains(&extension) => wanted_extensions.insert(extension),
            _ => return Err(name),
        };
    }
    let is_neighbour =
        |name: &&'a str| wanted_folders.contains(&place(name).0) || wanted_extensions.contains(&place(name).1);
    Ok(files.iter().copied().filter(is_neighbour).collect())
}

impl Comparison {
    /// For the log.
    pub fn summary(&self) -> String {
        match (&self.invalidated_by, self.changed_files) {
            (Some(cause), _) => format!("Every source counts as changed, because {cause}"),
            (None, 0) => "No source has changed".into(),
            (None, count) => format!("{} changed", counted(count, "source")),
        }
    }
}

impl Manifest {
    /// Its length in eight bytes, and then JSON.
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        Ok([&(json.len() as u64).to_be_bytes(), &json[..]].concat())
    }

    pub fn read(from: &mut dyn Read) -> io::Result<Self> {
        let mut length = [0; 8];
        from.read_exact(&mut length)?;
        let json = from.take(u64::from_be_bytes(length).min(MAX_MANIFEST_SIZE));
        Ok(serde_json::from_reader(io::BufReader::new(json))?)
    }
}
