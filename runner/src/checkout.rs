//! Lays a real git checkout in a workspace.
//!
//! The runner keeps the packs that the server has sent for each repository, and asks only for what
//! is new. A workspace gets hard links to them, so it stands on its own at almost no cost.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use pipeline_core::git::{Checkout, ObjectId, Pin, REPOSITORY_VARIABLES};
use pipeline_core::ids::Digest;
use pipeline_core::protocol::PackRequest;
use tokio::process::Command;
use tokio::sync::Mutex;

use crate::attempt::Attempt;
use crate::halt::Halt;
use crate::supervisor::CREDENTIALS;
use crate::work_folder::remove_tree;

/// How many of the latest commits the server is told that the runner has.
const MAX_HAVE: usize = 64;
/// A pack and its two indexes for each of 50 fetches; then they are joined.
const MAX_PACK_FILES: usize = 150;

pub struct Repositories {
    folder: PathBuf,
    locks: Mutex<HashMap<Digest, Arc<Mutex<()>>>>,
}

impl Repositories {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, locks: Mutex::default() }
    }

    pub async fn check_out(&self, attempt: &Attempt<'_>, pin: &Pin) -> Result<(), Halt> {
        let workspace = attempt.folder.workspace();
        let branch = pin.git_ref.as_deref().and_then(|name| name.strip_prefix("refs/heads/"));
        self.lay(attempt, 0, &pin.root, &workspace, branch).await?;
        for (index, submodule) in pin.submodules.iter().enumerate() {
            let folder = workspace.join(&submodule.path);
            let cannot = || Halt::cannot(format!("check out the submodule `{}`", submodule.path));
            // Git has made an empty folder for it. Anything else, such as a link, is not to be written to.
            if !folder.canonicalize().is_ok_and(|real| real == folder) {
                return Err(cannot()(io::Error::other("its path is not a folder of the workspace")));
            }
            self.lay(attempt, index + 1, &submodule.checkout, &folder, None).await?;
            let setting = ["config", &format!("submodule.{}.url", submodule.name), &submodule.checkout.url.to_string()];
            git(&workspace.join(&submodule.parent), &setting, None).await.map_err(cannot())?;
        }
        Ok(())
    }

    async fn lay(
        &self,
        attempt: &Attempt<'_>,
        index: usize,
        checkout: &Checkout,
        to: &Path,
        branch: Option<&str>,
    ) -> Result<(), Halt> {
        let what = format!("check out {}", checkout.url);
        // A history that was cut short must not pass for a whole one later.
        let key = Digest::of(format!("{} {:?}", checkout.url, checkout.shallow));
        let cache = Cache(self.folder.join(key.to_string()));
        let lock = self.locks.lock().await.entry(key).or_default().clone();

        init(to, checkout, &[]).await.map_err(Halt::cannot(&what))?;
        let held = lock.lock().await;
        if fs::read_to_string(cache.0.join("contents")).ok() != Some(cache.contents()) {
            cache.discard();
        }
        if !cache.has(checkout) {
            let (tenure, pack, wanted) =
                (attempt.tenure, attempt.folder.transfer(), PackRequest { have: cache.tips() });
            let fetched = tenure.persist(|| tenure.calls.download_pack(tenure.attempt, index, &wanted, &pack)).await;
            fetched.map_err(Halt::cannot(&what))?;
            cache.add(checkout, &pack).await.inspect_err(|_| cache.discard()).map_err(Halt::cannot(&what))?;
        }
        cache.link_into(to).inspect_err(|_| cache.discard()).map_err(Halt::cannot(&what))?;
        drop(held);

        let Err(error) = finish(to, checkout, branch, &attempt.folder.transfer()).await else { return Ok(()) };
        // The packs may be what is wrong, so the next attempt gets new ones.
        let _held = lock.lock().await;
        cache.discard();
        Err(Halt::cannot(&what)(error))
    }
}

/// A bare repository without refs. An empty file in `tips/` says that an object is there with its history.
struct Cache(PathBuf);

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

    fn has(&self, checkout: &Checkout) -> bool {
        checkout.tips().all(|tip| self.tip(tip).exists())
    }

    /// Newest first.
    fn tips(&self) -> Vec<ObjectId> {
        let tip = |entry: fs::DirEntry| {
            Some((entry.metadata().ok()?.modified().ok()?, entry.file_name().into_string().ok()?.try_into().ok()?))
        };
        let mut tips: Vec<(_, ObjectId)> =
            fs::read_dir(self.0.join("tips")).into_iter().flatten().flatten().filter_map(tip).collect();
        tips.sort();
        tips.into_iter().rev().take(MAX_HAVE).map(|(_, id)| id).collect()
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
        checkout.tips().filter(|tip| !self.tip(tip).exists()).try_for_each(|tip| File::create(self.tip(tip)).map(drop))
    }

    fn link_into(&self, checkout: &Path) -> io::Result<()> {
        for entry in fs::read_dir(self.0.join("objects/pack"))? {
            let entry = entry?;
            let to = checkout.join(".git/objects/pack").join(entry.file_name());
            fs::hard_link(entry.path(), &to).or_else(|_| fs::copy(entry.path(), &to).map(drop))?;
        }
        Ok(())
    }

    fn discard(&self) {
        let _ = remove_tree(&self.0);
    }
}

async fn init(folder: &Path, checkout: &Checkout, more: &[&str]) -> io::Result<()> {
    let format = format!("--object-format={}", checkout.commit.format());
    git(folder, &[&["init", "--quiet", "--template=", &format], more].concat(), None).await
}

/// Gives a repository that has its objects the refs, the remote and the files.
async fn finish(folder: &Path, checkout: &Checkout, branch: Option<&str>, scratch: &Path) -> io::Result<()> {
    if !checkout.shallow.is_empty() {
        fs::write(
            folder.join(".git/shallow"),
            checkout.shallow.iter().map(|id| format!("{id}\n")).collect::<String>(),
        )?;
    }
    let tracking = branch.map(|branch| format!("refs/remotes/origin/{branch}"));
    let refs = checkout.tags.iter().chain(tracking.iter().map(|name| (name, &checkout.commit)));
    fs::write(scratch, refs.map(|(name, id)| format!("update {name} {id}\n")).collect::<String>())?;

    let (commit, url) = (checkout.commit.as_str(), checkout.url.to_string());
    let switch = branch.map_or(vec!["--detach"], |branch| vec!["-B", branch]);
    let switch =
        [&["checkout", "--quiet", "--force", "--no-recurse-submodules"], &switch[..], &[commit, "--"]].concat();
    git(folder, &["update-ref", "--stdin"], Some(scratch)).await?;
    git(folder, &["remote", "add", "--", "origin", &url], None).await?;
    git(folder, &switch, None).await
}

async fn git(folder: &Path, arguments: &[&str], input: Option<&Path>) -> io::Result<()> {
    let mut command = Command::new("git");
    // A step can write git's configuration, and so have git run a command of its own.
    for name in REPOSITORY_VARIABLES.into_iter().chain(CREDENTIALS) {
        command.env_remove(name);
    }
    let stdin = input.map(File::open).transpose()?.map_or_else(Stdio::null, Stdio::from);
    // A group of its own keeps a Ctrl-C, which should only drain the runner, away from it.
    command.current_dir(folder).args(["-c", "core.hooksPath=/dev/null"]).args(arguments).stdin(stdin).process_group(0);
    let output = command
        .kill_on_drop(true)
        .output()
        .await
        .map_err(|error| io::Error::other(format!("cannot run git: {error}")))?;
    if output.status.success() {
        Ok(())
    } else {
        Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()))
    }
}
