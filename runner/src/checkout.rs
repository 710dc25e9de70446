//! Makes a real git checkout in a workspace.
//!
//! The runner keeps the packs that the server has sent for each repository, and asks only for what
//! is new. A workspace gets hard links to them, so it stands on its own at almost no cost.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use pipeline_core::git::{Checkout, ObjectId, Pin, REPOSITORY_VARIABLES, RefList};
use pipeline_core::ids::Digest;
use pipeline_core::protocol::PackRequest;
use tokio::process::Command;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::attempt_files::AttemptFiles;
use crate::halt::Halt;
use crate::lease_guard::LeaseGuard;
use crate::spool::Spool;
use crate::supervisor::CREDENTIALS;
use crate::work_folder::remove_tree;

/// How many of the latest commits the server is told that the runner has.
const MAX_HAVE: usize = 64;
/// How many lists of a repository's branches and tags are kept.
const MAX_REF_LISTS: usize = 20;
/// A pack and its two indexes for each of 50 fetches; then they are joined.
const MAX_PACK_FILES: usize = 150;

/// One repository of a pin, and where it goes.
struct Target<'a> {
    /// 0 for the root; the submodules follow.
    index: usize,
    checkout: &'a Checkout,
    folder: &'a Path,
    branch: Option<&'a str>,
}

pub struct Repositories {
    folder: PathBuf,
    locks: Mutex<HashMap<Digest, Arc<Mutex<()>>>>,
}

impl Repositories {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, locks: Mutex::default() }
    }

    pub async fn check_out(
        &self,
        pin: &Pin,
        files: &AttemptFiles,
        lease: &LeaseGuard<'_>,
        log: &mut Spool,
    ) -> Result<(), Halt> {
        let workspace = files.folder.workspace();
        let branch = pin.git_ref.as_deref().and_then(|name| name.strip_prefix("refs/heads/"));
        self.check_out_one(Target { index: 0, checkout: &pin.root, folder: &workspace, branch }, files, lease, log)
            .await?;
        for (index, submodule) in pin.submodules.iter().enumerate() {
            let folder = workspace.join(&submodule.path);
            let cannot = || Halt::cannot(format!("check out the submodule `{}`", submodule.path));
            // Git has made an empty folder for it. Anything else, such as a link, is not to be written to.
            if !folder.canonicalize().is_ok_and(|real| real == folder) {
                return Err(cannot()(io::Error::other("its path is not a folder of the workspace")));
            }
            let target = Target { index: index + 1, checkout: &submodule.checkout, folder: &folder, branch: None };
            self.check_out_one(target, files, lease, log).await?;
            let setting = ["config", &format!("submodule.{}.url", submodule.name), &submodule.checkout.url.to_string()];
            git(&workspace.join(&submodule.parent), &setting, None).await.map_err(cannot())?;
        }
        Ok(())
    }

    async fn check_out_one(
        &self,
        target: Target<'_>,
        files: &AttemptFiles,
        lease: &LeaseGuard<'_>,
        log: &mut Spool,
    ) -> Result<(), Halt> {
        let Target { index, checkout, folder: to, branch } = target;
        let what = format!("check out {}", checkout.url);
        // A history that was cut short must not pass for a whole one later.
        let key = Digest::of(format!("{} {:?}", checkout.url, checkout.shallow));
        let cache = Cache(self.folder.join(key.to_string()));
        let lock = self.locks.lock().await.entry(key).or_default().clone();

        init(to, checkout, &[]).await.map_err(Halt::cannot(&what))?;
        // A thread that outlasts a cancel keeps the lock until it ends.
        let held = Arc::new(lock.clone().lock_owned().await);
        if fs::read_to_string(cache.0.join("contents")).ok() != Some(cache.contents()) {
            cache.discard(files, held.clone()).await;
        }
        if !cache.has(checkout) {
            let pack = files.folder.transfer();
            let have = cache.newest_in("tips").into_iter().take(MAX_HAVE).collect();
            let wanted = PackRequest { have, ref_lists: Some(cache.newest_in(REF_LISTS)) };
            let fetched = lease.retry(|| lease.calls.download_pack(lease.attempt, index, &wanted, &pack)).await;
            fetched.map_err(Halt::call_failed(&what))?;
            if let Err(error) = cache.add(checkout, &pack).await {
                cache.discard(files, held).await;
                return Err(Halt::cannot(&what)(error));
            }
        }
        if let Err(error) = cache.link_into(to, files, held.clone()).await {
            cache.discard(files, held).await;
            return Err(Halt::cannot(&what)(error));
        }
        let refs = cache.ref_list(checkout).map_err(Halt::cannot(&what))?;
        drop(held);
        if refs.is_none() {
            let url = &checkout.url;
            log.note(&format!("Warning: the server no longer knows which other branches and tags {url} had"))?;
        }

        let Err(error) = finish(to, checkout, refs.unwrap_or_default(), branch).await else { return Ok(()) };
        // The packs may be what is wrong, so the next attempt gets new ones.
        cache.discard(files, Arc::new(lock.lock_owned().await)).await;
        Err(Halt::cannot(&what)(error))
    }
}

/// A bare repository without refs. An empty file in `tips/` says that an object is there with its history.
struct Cache(PathBuf);

type CacheLock = Arc<OwnedMutexGuard<()>>;

/// In a cache: lists of refs, each of which is there with all that it names.
const REF_LISTS: &str = "ref-lists";

impl Cache {
    fn tip(&self, id: &ObjectId) -> PathBuf {
        self.0.join("tips").join(id.as_str())
    }

    /// Noted after each change, because git would take a lost pack for a history that ends early.
    fn contents(&self) -> String {
        let entries = fs::read_dir(self.0.join("objects/pack")).into_iter().flatten().flatten();
        let packs = entries.filter(|entry| entry.path().extension().is_some_and(|end| end == "pack" || end == "idx"));
        let sizes: BTreeMap<_, _> =
            packs.map(|entry| (entry.file_name(), entry.metadata().map(|about| about.len()).ok())).collect();
        format!("{sizes:?}")
    }

    fn ref_list_file(&self, id: &ObjectId) -> PathBuf {
        self.0.join(REF_LISTS).join(id.as_str())
    }

    fn has(&self, checkout: &Checkout) -> bool {
        let has_list = checkout.refs.iter().all(|list| self.ref_list_file(list).exists());
        has_list && checkout.tips().all(|tip| self.tip(tip).exists())
    }

    /// `None` if the server could not send it.
    fn ref_list(&self, checkout: &Checkout) -> io::Result<Option<RefList>> {
        let Some(list) = &checkout.refs else { return Ok(Some(RefList::default())) };
        match fs::read(self.ref_list_file(list)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            bytes => Ok(Some(RefList::parse(&bytes?))),
        }
    }

    /// The names of the files in one of its folders, newest first.
    fn newest_in(&self, folder: &str) -> Vec<ObjectId> {
        let id = |entry: fs::DirEntry| {
            Some((entry.metadata().ok()?.modified().ok()?, entry.file_name().into_string().ok()?.try_into().ok()?))
        };
        let mut ids: Vec<(_, ObjectId)> =
            fs::read_dir(self.0.join(folder)).into_iter().flatten().flatten().filter_map(id).collect();
        ids.sort();
        ids.into_iter().rev().map(|(_, id)| id).collect()
    }

    async fn add(&self, checkout: &Checkout, pack: &Path) -> io::Result<()> {
        if !self.0.join("tips").exists() {
            fs::create_dir_all(&self.0)?;
            init(&self.0, checkout, &["--bare"]).await?;
            fs::create_dir(self.0.join("tips"))?;
        }
        git(&self.0, &["--git-dir=.", "index-pack", "--stdin"], Some(pack)).await?;
        fs::remove_file(pack)?;
        if fs::read_dir(self.0.join("objects/pack"))?.count() > MAX_PACK_FILES {
            git(
                &self.0,
                &["--git-dir=.", "repack", "-a", "-d", "-q", "--keep-unreachable", "--no-write-bitmap-index"],
                None,
            )
            .await?;
        }
        fs::write(self.0.join("contents"), self.contents())?;
        if let Some(list) = &checkout.refs
            && let Ok(text) = git(&self.0, &["--git-dir=.", "cat-file", "blob", list.as_str()], None).await
        {
            for old in self.newest_in(REF_LISTS).iter().skip(MAX_REF_LISTS - 1) {
                fs::remove_file(self.ref_list_file(old))?;
            }
            // By way of another name, since half a list must not be taken for a whole one.
            let draft = self.0.join("ref-list");
            fs::create_dir_all(self.0.join(REF_LISTS))?;
            fs::write(&draft, text).and_then(|()| fs::rename(draft, self.ref_list_file(list)))?;
        }
        let mut new_tips = checkout.tips().filter(|tip| !self.tip(tip).exists());
        new_tips.try_for_each(|tip| File::create(self.tip(tip)).map(drop))
    }

    /// Across file systems this copies the packs, which can take minutes.
    async fn link_into(&self, checkout: &Path, files: &AttemptFiles, held: CacheLock) -> io::Result<()> {
        let from = self.0.join("objects/pack");
        let to = checkout.join(".git/objects/pack");
        let link = move || {
            let _held = held;
            for entry in fs::read_dir(from)? {
                let entry = entry?;
                let target = to.join(entry.file_name());
                fs::hard_link(entry.path(), &target).or_else(|_| fs::copy(entry.path(), &target).map(drop))?;
            }
            Ok(())
        };
        files.write(link).await
    }

    async fn discard(&self, files: &AttemptFiles, held: CacheLock) {
        let folder = self.0.clone();
        let remove = move || {
            let _held = held;
            remove_tree(&folder)
        };
        let _ = files.write(remove).await;
    }
}

async fn init(folder: &Path, checkout: &Checkout, more: &[&str]) -> io::Result<()> {
    let format = format!("--object-format={}", checkout.commit.format());
    git(folder, &[&["init", "--quiet", "--template=", &format], more].concat(), None).await.map(drop)
}

/// As git's configuration takes a value, or the name of a subsection.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

/// Gives a repository that has its objects what a clone has: the refs, the remote and the files.
///
/// Git's files are written directly. That is quick with thousands of refs, and takes any name that git allows.
async fn finish(folder: &Path, checkout: &Checkout, mut list: RefList, branch: Option<&str>) -> io::Result<()> {
    let repository = folder.join(".git");
    if !checkout.shallow.is_empty() {
        fs::write(repository.join("shallow"), checkout.shallow.iter().map(|id| format!("{id}\n")).collect::<String>())?;
    }
    list.refs.extend(checkout.tags.clone());
    let (refs, default_branch) = list.as_cloned(branch, &checkout.commit);
    let mut config = format!(
        "[remote \"origin\"]\n\turl = {}\n\tfetch = +refs/heads/*:refs/remotes/origin/*\n",
        quoted(&checkout.url.to_string())
    );
    let mut head = checkout.commit.to_string();
    if let Some(branch) = branch {
        let name = format!("refs/heads/{branch}");
        config += &format!("[branch {}]\n\tremote = origin\n\tmerge = {}\n", quoted(branch), quoted(&name));
        head = format!("ref: {name}");
    }
    if let Some(default) = default_branch {
        fs::create_dir_all(repository.join("refs/remotes/origin"))?;
        fs::write(repository.join("refs/remotes/origin/HEAD"), format!("ref: {default}\n"))?;
    }
    fs::write(
        repository.join("packed-refs"),
        refs.iter().map(|(name, id)| format!("{id} {name}\n")).collect::<String>(),
    )?;
    fs::write(repository.join("HEAD"), head + "\n")?;
    File::options().append(true).open(repository.join("config"))?.write_all(config.as_bytes())?;

    // Permissions are part of an artifact's digest and a cache's key, so they must not depend on the runner's umask.
    let mut with_umask = Command::new("/bin/sh");
    with_umask.args(["-c", r#"umask 022 && exec git "$@""#, "git"]);
    run(with_umask, folder, &["checkout", "--quiet", "--force", "--no-recurse-submodules"], None).await.map(drop)
}

async fn git(folder: &Path, arguments: &[&str], input: Option<&Path>) -> io::Result<Vec<u8>> {
    run(Command::new("git"), folder, arguments, input).await
}

async fn run(mut git: Command, folder: &Path, arguments: &[&str], input: Option<&Path>) -> io::Result<Vec<u8>> {
    // A step can write git's configuration, and so have git run a command of its own.
    for name in REPOSITORY_VARIABLES.into_iter().chain(CREDENTIALS) {
        git.env_remove(name);
    }
    git.env("GIT_DEFAULT_REF_FORMAT", "files");
    let stdin = input.map(File::open).transpose()?.map_or_else(Stdio::null, Stdio::from);
    // A group of its own keeps a Ctrl-C, which should only drain the runner, away from it.
    git.current_dir(folder).args(["-c", "core.hooksPath=/dev/null"]).args(arguments).stdin(stdin).process_group(0);
    let output =
        git.kill_on_drop(true).output().await.map_err(|error| io::Error::other(format!("cannot run git: {error}")))?;
    let said = String::from_utf8_lossy(&output.stderr);
    // Some versions of git exit with 0 from a checkout in which they could not write every file.
    if output.status.success() && !said.lines().any(|line| line.starts_with("error: unable to")) {
        Ok(output.stdout)
    } else {
        Err(io::Error::other(said.trim().to_owned()))
    }
}
