//! Makes a real git checkout in a workspace, from the files of an earlier attempt where that is possible.

mod git;
mod lfs;
mod pack_store;
mod placement;
mod tree;
mod working_copy;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, Weak};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use pipeline_core::git::{Checkout, Pin};
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::names;
use pipeline_core::protocol::Assignment;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::pack_store::Packs;
use self::placement::{check_paths_match, make_room_for_repository};
use self::tree::{Tree, as_path};
use self::working_copy::{Record, WorkingCopy, parse_index};
use crate::attempt_files::AttemptFiles;
use crate::halt::Halt;
use crate::kept::Kept;
use crate::lease_guard::LeaseGuard;
use crate::spool::Spool;
use crate::work_folder::remove_tree;

/// A kept checkout is cleaned after this time, unless the next stage has taken it by then.
const CLEAN_AFTER: Duration = Duration::from_millis(100);

/// Git reads a file again if it is from the same second as the index.
const GIT_TIME_STEP: Duration = Duration::from_secs(1);

pub struct Checkouts {
    /// Holds a pack store for each repository.
    folder: PathBuf,
    kept: Arc<Kept>,
    /// For the keys of pack stores and of kept checkouts.
    locks: std::sync::Mutex<HashMap<Digest, Weak<Mutex<()>>>>,
    latest_run: std::sync::Mutex<(Option<RunName>, u64)>,
    cleaners: TaskTracker,
    closing: CancellationToken,
}

/// The checkouts of one attempt. Each submodule comes after the repository that contains it.
#[derive(Default)]
pub struct Sources {
    /// With their folders, from the top of the workspace.
    copies: Vec<(PathBuf, WorkingCopy)>,
}

/// One repository of a pin, where it goes, and the attempt that it is for.
struct Target<'a> {
    /// 0 for the root; its submodules and the further repositories follow.
    position: usize,
    checkout: &'a Checkout,
    folder: PathBuf,
    branch: Option<&'a str>,
    sparse_patterns: Option<String>,
    key: Digest,
    series: u64,
    wants_lfs: bool,
    /// The runner's git is set up for Git LFS, so a stage gets those files where it can without asking for them.
    has_git_lfs: bool,
    files: &'a AttemptFiles,
    lease: &'a LeaseGuard<'a>,
}

impl Target<'_> {
    fn cannot(&self) -> impl FnOnce(io::Error) -> Halt {
        Halt::cannot(format!("check out {}", self.checkout.url))
    }

    /// A history that was cut short must not pass for a whole one later.
    fn store_key(&self) -> Digest {
        Digest::of(format!("{} {:?}", self.checkout.url, self.checkout.shallow))
    }
}

impl Checkouts {
    pub fn new(folder: PathBuf, kept: Arc<Kept>) -> Self {
        Self {
            folder,
            kept,
            locks: Default::default(),
            latest_run: Default::default(),
            cleaners: TaskTracker::new(),
            closing: CancellationToken::new(),
        }
    }

    fn lock_of(&self, key: Digest) -> Arc<Mutex<()>> {
        let mut locks = self.locks.lock().unwrap_or_else(PoisonError::into_inner);
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(key, Arc::downgrade(&lock));
        lock
    }

    /// Numbers each series of attempts of one run. A fresh checkout is newer than all that was built before it, also
    /// outside the workspace. Within a series all of that was built from the same commit, so the files' times can stay.
    fn series(&self, run: &RunName) -> u64 {
        let mut latest = self.latest_run.lock().unwrap_or_else(PoisonError::into_inner);
        if latest.0.as_ref() != Some(run) {
            *latest = (Some(run.clone()), latest.1 + 1);
        }
        latest.1
    }

    pub async fn check_out(
        &self,
        assignment: &Assignment,
        pin: &Pin,
        files: &AttemptFiles,
        lease: &LeaseGuard<'_>,
        log: &mut Spool,
    ) -> Result<Sources, Halt> {
        let options = &assignment.checkout;
        let workspace = files.folder.workspace();
        let further = Vec::from_iter(assignment.repositories.iter().map(|(_, repository)| repository.path.as_str()));
        let configuration = git::configuration().await.map_err(Halt::cannot("read git's configuration"))?;
        // Each fork's branch is a trust level of its own.
        let fork = pin.is_untrusted.then(|| pin.git_ref.clone().unwrap_or(pin.root.commit.to_string()));
        let owner = (names::owner(&assignment.run.pipeline), fork, configuration.digest, options.lfs);
        let series = self.series(&assignment.run);
        let target = |position, checkout, path: &str, branch, sparse_patterns: Option<String>| {
            let Checkout { url, commit, .. }: &Checkout = checkout;
            let key = Digest::of(format!("{:?}", (&owner, url, commit.format(), path, &sparse_patterns)));
            let folder = workspace.join(path).components().collect();
            Target {
                position,
                checkout,
                folder,
                branch,
                sparse_patterns,
                key,
                series,
                wants_lfs: options.lfs,
                has_git_lfs: configuration.has_lfs,
                files,
                lease,
            }
        };

        let mut copies = Vec::new();
        let sources = assignment.repositories.iter().map(|(first, it)| (*first, it.path.as_str(), &it.pin));
        for (first, top, pin) in Vec::from_iter([(0, "", pin)].into_iter().chain(sources)) {
            let is_source = top.is_empty();
            let branch = pin.git_ref.as_deref().and_then(|name| name.strip_prefix("refs/heads/"));
            let sparse_patterns = options.sparse_patterns(&pin.submodules).filter(|_| is_source);
            let root = target(first, &pin.root, top, branch, sparse_patterns);
            if !is_source {
                make_room_for_repository(&workspace, top)?;
            }
            let root = self.check_out_one(&root, log).await?;
            if is_source {
                check_paths_match(&options.paths, &root.tree, &further)?;
            }
            copies.push((PathBuf::from(top), root));
            for (index, submodule) in pin.submodules.iter().enumerate() {
                if is_source && !options.takes(submodule, &pin.submodules) {
                    continue;
                }
                let path = Path::new(top).join(&submodule.path);
                let target = target(first + index + 1, &submodule.checkout, &path.to_string_lossy(), None, None);
                let cannot = || Halt::cannot(format!("check out the submodule `{}`", path.display()));
                // Git has made an empty folder for it. Anything else, such as a link, is not to be written to.
                if !target.folder.canonicalize().is_ok_and(|real| real == target.folder) {
                    return Err(cannot()(io::Error::other("its path is not a folder of the workspace")));
                }
                copies.push((path.clone(), self.check_out_one(&target, log).await?));
                let url = submodule.checkout.url.to_string();
                let setting = ["config", &format!("submodule.{}.url", submodule.name), &url];
                git::git(&workspace.join(top).join(&submodule.parent), &setting, None).await.map_err(cannot())?;
            }
            let name = pin.git_ref.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
            let place = if is_source { String::new() } else { format!(" of {} in {top}", pin.root.url) };
            log.note(&format!("Checked out {}{name}{place}", pin.root.commit))?;
        }
        if !options.lfs && !configuration.has_lfs && copies.iter().any(|(_, copy)| lfs::is_used(&copy.tree)) {
            log.note("Warning: this repository uses Git LFS. To get those files, write `checkout: { lfs: true }`")?;
        }
        Ok(Sources { copies })
    }

    async fn check_out_one(&self, target: &Target<'_>, log: &mut Spool) -> Result<WorkingCopy, Halt> {
        let item = {
            let lock = self.lock_of(target.key);
            let _cleaned = lock.lock().await;
            self.kept.take(|item| item.key == target.key)
        };
        if let Some(item) = item {
            let kept = self.kept.clone();
            let folder = target.folder.clone();
            match target.files.write(move || WorkingCopy::restore(&kept, item, &folder)).await {
                Ok(restored) => {
                    if let Some(copy) = self.bring_to_commit(target, Some(restored), log).await? {
                        return Ok(copy);
                    }
                }
                Err(error) => tracing::debug!("a kept checkout of {} is not used: {error}", target.checkout.url),
            }
            let folder = target.folder.clone();
            target.files.write(move || remove_contents(&folder)).await.map_err(target.cannot())?;
        }
        let copy = self.bring_to_commit(target, None, log).await?;
        copy.ok_or_else(|| target.cannot()(io::Error::other("git left no usable files")))
    }

    /// `restored` comes with whether it has all its files. Returns `None` if it must give way to a fresh checkout.
    async fn bring_to_commit(
        &self,
        target: &Target<'_>,
        restored: Option<(WorkingCopy, bool)>,
        log: &mut Spool,
    ) -> Result<Option<WorkingCopy>, Halt> {
        let Target { checkout, files, .. } = target;
        let is_current =
            restored.as_ref().is_some_and(|(copy, is_complete)| *is_complete && copy.record.commit == checkout.commit);
        let (tree, record) = restored.map(|(copy, _)| (copy.tree, copy.record)).unzip();
        let record = Record {
            key: target.key,
            commit: checkout.commit.clone(),
            series: record.as_ref().and_then(|record| record.series).filter(|_| is_current),
            packs: record.map(|record| record.packs).unwrap_or_default(),
            packs_size: 0,
        };
        let mut record = self.make_repository(target, record, log).await?;
        let mut tree = match tree {
            Some(tree) if is_current => tree,
            Some(tree) => match write_files(target, Some(tree)).await {
                Ok(tree) => tree,
                Err(_) => return Ok(None),
            },
            None => match write_files(target, None).await {
                Ok(tree) => tree,
                Err(error) => {
                    // The packs may be what is wrong, so the next attempt gets new ones.
                    self.discard_packs(target, Arc::new(self.lock_of(target.store_key()).lock_owned().await)).await;
                    return Err(target.cannot()(error));
                }
            },
        };
        let gets_lfs = target.wants_lfs || (target.has_git_lfs && lfs::is_used(&tree));
        if gets_lfs && !is_current {
            match lfs::fetch(&tree, target.position, target.lease).await {
                Err(Halt::Errored(cause) | Halt::Permanent(cause)) if !target.wants_lfs => {
                    let help = "write `checkout: { lfs: true }` if the stage needs them";
                    log.note(&format!("Warning: Git LFS files are left as pointers, because {cause}; {help}"))?;
                    // No later stage takes this checkout for a whole one.
                    record.key = Digest::of(format!("{} without LFS", target.key));
                }
                fetched => fetched?,
            }
        }
        let needs_times = record.series.replace(target.series) != Some(target.series);
        // Without git-lfs, git would find that a file which it reads again differs from its pointer.
        let age = if gets_lfs { GIT_TIME_STEP } else { Duration::ZERO };
        let finish = move || {
            if needs_times {
                // The file system's clock runs a little behind the system's, and no source may be from its future.
                tree.write_index()?;
                tree.record(tree.index_file().metadata()?.modified()? - age)?;
            }
            tree.write_index().map(|()| Some(WorkingCopy { tree, record }))
        };
        files.write(finish).await.map_err(target.cannot())
    }

    /// Writes `.git`, apart from the index.
    async fn make_repository(&self, target: &Target<'_>, mut record: Record, log: &mut Spool) -> Result<Record, Halt> {
        let Target { checkout, folder, files, lease, .. } = target;
        let store = self.store(target);
        git::init(folder, checkout, &[]).await.map_err(target.cannot())?;
        // A thread that outlasts a cancel keeps the lock until it ends.
        let held = Arc::new(self.lock_of(target.store_key()).lock_owned().await);
        if !store.is_whole() {
            self.discard_packs(target, held.clone()).await;
        }
        let mut added = Ok(());
        if !store.has(checkout) {
            let pack = files.folder.transfer();
            let wanted = store.request();
            let fetched =
                lease.retry(|| lease.calls.download_pack(lease.attempt, target.position, &wanted, &pack)).await;
            fetched.map_err(Halt::call_failed(format!("check out {}", checkout.url)))?;
            added = store.add(checkout, &pack).await;
        }
        let copy = {
            let (held, from, to) = (held.clone(), store.files(), folder.clone());
            move || {
                let _held = held;
                added.and_then(|()| record.copy_packs(&from, &to)).map(|()| record)
            }
        };
        let copied = files.write(copy).await;
        if copied.is_err() {
            self.discard_packs(target, held.clone()).await;
        }
        let record = copied.map_err(target.cannot())?;
        let refs = store.ref_list(checkout).map_err(target.cannot())?;
        drop(held);
        if refs.is_none() {
            let url = &checkout.url;
            log.note(&format!("Warning: the server no longer knows which other branches and tags {url} had"))?;
        }
        git::write_refs(folder, checkout, refs.unwrap_or_default(), target.branch, target.sparse_patterns.as_deref())
            .map_err(target.cannot())?;
        Ok(record)
    }

    fn store(&self, target: &Target<'_>) -> Packs {
        Packs(self.folder.join(target.store_key().to_string()))
    }

    async fn discard_packs(&self, target: &Target<'_>, held: Arc<OwnedMutexGuard<()>>) {
        let store = self.store(target);
        let remove = move || {
            let _held = held;
            remove_tree(&store.0)
        };
        let _ = target.files.write(remove).await;
    }

    /// Takes the checkouts out of a workspace in which no process is left.
    pub async fn keep(&self, sources: Sources) {
        let kept = self.kept.clone();
        let keep_all = move || {
            let keep = |(_, copy): (_, WorkingCopy)| Some((copy.record.key, copy.keep(&kept).ok()??));
            Vec::from_iter(sources.copies.into_iter().rev().filter_map(keep))
        };
        for (key, folder) in tokio::task::spawn_blocking(keep_all).await.unwrap_or_default() {
            let kept = self.kept.clone();
            let lock = self.lock_of(key);
            let wait = self.closing.clone().run_until_cancelled_owned(tokio::time::sleep(CLEAN_AFTER));
            self.cleaners.spawn(async move {
                wait.await?;
                let _held = lock.lock().await;
                let item = kept.take(|item| item.folder == folder)?;
                tokio::task::spawn_blocking(move || WorkingCopy::clean(&kept, item)).await.ok()
            });
        }
    }

    pub async fn close(&self) {
        self.closing.cancel();
        self.cleaners.close();
        self.cleaners.wait().await;
    }
}

/// Has git write the files that `old` lacks or has in another version.
async fn write_files(target: &Target<'_>, mut old: Option<Tree>) -> io::Result<Tree> {
    let attributes =
        |tree: &Tree| Vec::from_iter(tree.attribute_files().map(|it| (it.mode, [it.path, it.id].concat())));
    if let Some(old) = &mut old {
        old.write_index()?;
        // The files are known to be as recorded, so git need not read those that are as new as the index.
        fs::File::open(old.index_file())?.set_modified(SystemTime::now() + 2 * GIT_TIME_STEP)?;
    }
    git::write_files(&target.folder).await?;
    let root = target.folder.clone();
    let commit = target.checkout.commit.clone();
    let read_index = move || {
        let index = parse_index(fs::read(root.join(".git/index"))?, &commit)?;
        let Some(mut tree) = old else { return Ok(Tree { root, index, folder_properties: None }) };
        let before = attributes(&tree);
        tree.replace_index(index)?;
        if attributes(&tree) == before { Ok(tree) } else { Err(io::Error::other("`.gitattributes` has changed")) }
    };
    target.files.write(read_index).await
}

fn remove_contents(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() { remove_tree(&entry.path())? } else { fs::remove_file(entry.path())? }
    }
    Ok(())
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.copies.is_empty()
    }

    /// Calls `visit` for each file that is as it was checked out, with its path in the workspace and a digest of its
    /// mode and content. The file gets the time that `visit` returns.
    pub fn visit_unchanged(&mut self, visit: impl Fn(PathBuf, Digest) -> Option<SystemTime> + Sync) -> io::Result<()> {
        for (folder, copy) in &mut self.copies {
            copy.tree.visit_unchanged(|entry| {
                visit(folder.join(as_path(entry.path)), Digest::of([&entry.mode.to_be_bytes(), entry.id].concat()))
            })?;
        }
        Ok(())
    }

    /// For after [`Self::visit_unchanged`] has set times.
    pub fn note_new_times(&mut self) -> io::Result<()> {
        self.copies.iter_mut().try_for_each(|(_, copy)| {
            copy.record.series = None;
            copy.tree.write_index()
        })
    }
}
