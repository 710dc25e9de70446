//! Fetches Git LFS files from a repository's source, and keeps them in its mirror.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt, stream};
use pipeline_core::formats::lfs_pointer::{self, Pointer};
use pipeline_core::git::{Checkout, GitUrl, ObjectId, without_credentials};
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::text::quoting::in_shell;
use pipeline_core::text::wording::shortened;
use reqwest::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use reqwest::{RequestBuilder, Response};
use serde::Deserialize;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio_util::io::ReaderStream;

use super::git::{Git, complaint};
use super::{Mirrors, Remote};
use crate::adapters::http_client::{plain_line, read_limited, root_cause};
use crate::error::{Error, Result};

const MEDIA_TYPE: &str = "application/vnd.git-lfs+json";
const MAX_ANSWER_SIZE: usize = 4 << 20;
const MAX_REDIRECTS: usize = 5;
const DOWNLOADS_AT_ONCE: usize = 8;
const READ_SIZE: usize = 256 * 1024;

/// An address, with the headers that a request to it needs.
#[derive(Deserialize)]
struct Link {
    href: String,
    #[serde(default)]
    header: Option<BTreeMap<String, String>>,
}

#[derive(Deserialize)]
struct BatchAnswer {
    objects: Vec<BatchObject>,
}

#[derive(Deserialize)]
struct BatchObject {
    oid: Digest,
    actions: Option<BTreeMap<String, Link>>,
    error: Option<Message>,
}

#[derive(Deserialize)]
struct Message {
    message: String,
}

/// Where git-lfs keeps the file in a repository's folder.
fn object_path(repository: &Path, oid: Digest) -> PathBuf {
    let name = oid.to_string();
    repository.join("lfs/objects").join(&name[..2]).join(&name[2..4]).join(name)
}

impl Mirrors {
    /// The contents of the files whose pointers are in these blobs, one after the other.
    pub async fn lfs_files(
        &self,
        source: &Remote,
        checkout: &Checkout,
        blobs: &[ObjectId],
        is_trusted: bool,
    ) -> Result<impl Stream<Item = std::io::Result<Bytes>> + use<>> {
        self.holding(checkout).await?;
        let url = source.url.share_credentials(&checkout.url).filter(|url| url.key() == checkout.url.key());
        let git = self.reaching(&Remote { url: url.unwrap_or(checkout.url.clone()), ..source.clone() })?;
        let pointers = read_pointers(&git, blobs).await?;
        let missing = || Vec::from_iter(pointers.iter().copied().filter(|it| !is_whole(&git.folder, *it)));
        if !missing().is_empty() {
            let _lock = self.lock_key(Digest::of(format!("lfs {}", git.url))).await;
            self.fetch_lfs(&git, checkout, missing(), is_trusted).await?;
        }
        let files = Vec::from_iter(pointers.iter().map(|pointer| object_path(&git.folder, pointer.oid)));
        let open = |file| tokio::fs::File::open(file).map_ok(|file| ReaderStream::with_capacity(file, READ_SIZE));
        Ok(stream::iter(files).then(open).try_flatten())
    }

    async fn fetch_lfs(
        &self,
        git: &Git,
        checkout: &Checkout,
        mut missing: Vec<Pointer>,
        is_trusted: bool,
    ) -> Result<()> {
        for repository in git.url.local_path().map(local_repositories).unwrap_or_default() {
            for pointer in missing.extract_if(.., |pointer| is_whole(&repository, *pointer)).collect::<Vec<_>>() {
                let file =
                    tokio::fs::File::open(object_path(&repository, pointer.oid)).await.map_err(Error::storage)?;
                store(git, pointer, ReaderStream::with_capacity(file, READ_SIZE).map_err(Error::storage)).await?;
            }
        }
        let Some(first) = missing.first() else { return Ok(()) };
        let (url, endpoint) = match configured_url(git, checkout, is_trusted).await? {
            Some(url) => (url.clone(), Link { href: url.to_string(), header: None }),
            None if git.url.local_path().is_some() => return Err(lacks(git, first.oid, "it is not in `lfs/objects`")),
            None => (git.url.clone(), usual_endpoint(git).await?),
        };
        let client = Client { http: self.http.get().map_err(Error::internal)?, git, url };
        let answer = client.ask(&endpoint, &missing).await?;
        let mut downloads = Vec::new();
        for pointer in missing {
            let object = answer.objects.iter().find(|object| object.oid == pointer.oid);
            let link = object.and_then(|object| object.actions.as_ref()?.get("download"));
            let cause = object.and_then(|object| object.error.as_ref()).map_or("no reason is given", |it| &it.message);
            downloads.push(client.download(pointer, link.ok_or_else(|| lacks(git, pointer.oid, cause))?));
        }
        stream::iter(downloads).buffer_unordered(DOWNLOADS_AT_ONCE).try_collect().await
    }
}

fn lacks(git: &Git, oid: Digest, cause: &str) -> Error {
    let cause = plain_line(cause, 200);
    Error::Source(format!("{} lacks the Git LFS file {oid} ({cause}); push it with `git lfs push --all`", git.url))
}

fn is_whole(repository: &Path, pointer: Pointer) -> bool {
    object_path(repository, pointer.oid).metadata().is_ok_and(|about| about.is_file() && about.len() == pointer.size)
}

/// The folders of a repository on this machine, and of those whose objects it borrows.
fn local_repositories(path: &str) -> Vec<PathBuf> {
    let own = [Path::new(path).join(".git"), path.into()];
    let alternates = own.iter().flat_map(|folder| std::fs::read_to_string(folder.join("objects/info/alternates")));
    let lenders = alternates.flat_map(|text| Vec::from_iter(text.lines().map(|objects| Path::new(objects).join(".."))));
    own.iter().cloned().chain(lenders).collect()
}

/// A runner names blobs rather than files, so that it gets only files which this repository points to.
async fn read_pointers(git: &Git, blobs: &[ObjectId]) -> Result<Vec<Pointer>> {
    let no_pointer = || Error::Invalid("one of these blobs is no Git LFS pointer of this repository".into());
    let names = Vec::from_iter(blobs.iter().map(|blob| format!("{blob}^{{blob}}")));
    let sizes = git.look_up(&names).await?.into_iter().map(|found| found.map(|(_, size)| size));
    let sizes: Option<Vec<usize>> =
        sizes.map(|size| size.filter(|size| *size as u64 <= lfs_pointer::MAX_SIZE)).collect();
    let sizes = sizes.ok_or_else(no_pointer)?;
    // Each comes between an empty heading's newline and one of its own.
    let contents = git.bytes(&["cat-file", "--batch="], &(names.join("\n") + "\n")).await?;
    let mut end = 0;
    let parse = |size: usize| {
        end += size + 2;
        Pointer::parse(contents.get(end - size - 1..end - 1)?).ok()?
    };
    sizes.into_iter().map(parse).collect::<Option<_>>().ok_or_else(no_pointer)
}

/// `lfs.url` in the commit's `.lfsconfig`. It gets the source's credentials only if it is on the source's server.
async fn configured_url(git: &Git, checkout: &Checkout, is_trusted: bool) -> Result<Option<GitUrl>> {
    let file = format!("{}:.lfsconfig", checkout.commit);
    let read = git.output(&["config", "--no-includes", "--blob", &file, "--get", "lfs.url"], "").await?;
    let text = String::from_utf8_lossy(&read.stdout).trim().to_owned();
    if text.is_empty() {
        return Ok(None);
    }
    let url = GitUrl::new(text);
    let refuse =
        |why| Err(Error::Source(format!("`lfs.url` in `.lfsconfig` is `{}`; {why}", shortened(&url.to_string()))));
    let origin = |url: &GitUrl| url.site().map(|(origin, _)| origin);
    if !url.to_string().starts_with("http://") && !url.to_string().starts_with("https://") {
        refuse("only an http or https address can be used there")
    } else if !is_trusted && origin(&url) != origin(&git.url) {
        refuse("a commit from a fork can name only the source's own server")
    } else {
        Ok(Some(git.url.share_credentials(&url).unwrap_or(url)))
    }
}

/// As git-lfs finds it: from the repository's address, or from a command on its SSH server.
async fn usual_endpoint(git: &Git) -> Result<Link> {
    let address = git.url.to_string();
    let (origin, path) = git.url.site().ok_or_else(|| Error::Source(git.cannot_read("it has no Git LFS server")))?;
    let guessed = format!("{origin}/{path}.git/info/lfs");
    let (host, path) = match address.split_once("://") {
        Some(("ssh", rest)) => rest.split_once('/').map(|(host, path)| (format!("ssh://{host}"), format!("/{path}"))),
        Some(_) => return Ok(Link { href: guessed, header: None }),
        None => address.split_once(':').map(|(host, path)| (host.to_owned(), path.to_owned())),
    }
    .unwrap_or_default();
    let answer = git.ssh(&host, &format!("git-lfs-authenticate {} download", in_shell(&path))).await?;
    let link = serde_json::from_slice(&answer.stdout).ok().filter(|_| answer.status.success());
    link.ok_or_else(|| {
        Error::Source(git.cannot_read(&format!("`git-lfs-authenticate` failed: {}", complaint(&answer))))
    })
}

struct Client<'a> {
    http: reqwest::Client,
    git: &'a Git,
    /// With any credentials.
    url: GitUrl,
}

impl Client<'_> {
    /// Credentials and headers go only to the server that they are for, and not along a redirect to another.
    async fn send(&self, link: &Link, request: impl Fn(&str) -> RequestBuilder) -> Result<Response> {
        let origin = |url: &str| url::Url::parse(url).ok().map(|url| url.origin());
        let mut href = link.href.clone();
        for _ in 0..MAX_REDIRECTS {
            let mut request = request(&href);
            let headers = link.header.iter().flatten().filter(|_| origin(&href) == origin(&link.href));
            let is_authorized = headers.clone().any(|(name, _)| name.eq_ignore_ascii_case("authorization"));
            request = headers.fold(request, |request, (name, value)| request.header(name, value));
            if let Some((user, password)) = self.url.credentials()
                && !is_authorized
                && origin(&href) == origin(&self.url.to_string())
            {
                request = request.basic_auth(user.expose(), Some(password.expose()));
            }
            let response = request.send().await.map_err(|error| self.unreachable(error))?;
            let location = response.headers().get(LOCATION).and_then(|to| response.url().join(to.to_str().ok()?).ok());
            let status = response.status();
            match location.filter(|_| status.is_redirection()) {
                Some(next) => href = next.into(),
                None if status.is_success() => return Ok(response),
                None => {
                    let body = read_limited(response, MAX_ANSWER_SIZE).await.unwrap_or_default();
                    let said =
                        serde_json::from_slice(&body).map(|it: Message| format!(": {}", plain_line(&it.message, 200)));
                    let cause = self
                        .git
                        .cannot_read(&format!("its Git LFS server answered {status}{}", said.unwrap_or_default()));
                    let is_passing = status.is_server_error() || status.as_u16() == 429;
                    return Err(if is_passing { Error::Unreachable(cause) } else { Error::Source(cause) });
                }
            }
        }
        Err(Error::Source(self.git.cannot_read("its Git LFS server redirects too often")))
    }

    fn unreachable(&self, error: reqwest::Error) -> Error {
        Error::Unreachable(
            self.git.cannot_read(&format!("its Git LFS server: {}", without_credentials(&root_cause(error)))),
        )
    }

    async fn ask(&self, endpoint: &Link, pointers: &[Pointer]) -> Result<BatchAnswer> {
        let body = json!({ "operation": "download", "transfers": ["basic"], "objects": pointers }).to_string();
        let href = format!("{}/objects/batch", endpoint.href.trim_end_matches('/'));
        let post = |url: &str| {
            self.http.post(url).header(ACCEPT, MEDIA_TYPE).header(CONTENT_TYPE, MEDIA_TYPE).body(body.clone())
        };
        let response = self.send(&Link { href, header: endpoint.header.clone() }, post).await?;
        let answer = read_limited(response, MAX_ANSWER_SIZE).await.and_then(|body| serde_json::from_slice(&body).ok());
        answer.ok_or_else(|| Error::Source(self.git.cannot_read("its server does not answer as a Git LFS server does")))
    }

    async fn download(&self, pointer: Pointer, link: &Link) -> Result<()> {
        // Allows for a link as slow as 50 kB/s.
        let time = Duration::from_secs(60 + (pointer.size / 50_000).min(86_400));
        let response = self.send(link, |url| self.http.get(url).timeout(time)).await?;
        store(self.git, pointer, response.bytes_stream().map_err(|error| self.unreachable(error))).await
    }
}

/// The file appears in the mirror only once it has proved to be what the pointer says.
async fn store(git: &Git, pointer: Pointer, bytes: impl Stream<Item = Result<Bytes>>) -> Result<()> {
    let path = object_path(&git.folder, pointer.oid);
    let folder = path.parent().unwrap_or(&git.folder);
    let draft = std::fs::create_dir_all(folder).and_then(|()| tempfile::NamedTempFile::new_in(folder));
    let (file, draft) = draft.map_err(Error::storage)?.into_parts();
    let mut file = tokio::fs::File::from_std(file);
    let mut digester = Digester::default();
    let mut bytes = std::pin::pin!(bytes);
    while digester.size() <= pointer.size
        && let Some(part) = bytes.try_next().await?
    {
        digester.update(&part);
        file.write_all(&part).await.map_err(Error::storage)?;
    }
    if (digester.digest(), digester.size()) != (pointer.oid, pointer.size) {
        return Err(Error::Source(git.cannot_read(&format!("its Git LFS file {} is damaged", pointer.oid))));
    }
    file.flush().await.map_err(Error::storage)?;
    file.sync_all().await.map_err(Error::storage)?;
    draft.persist(path).map_err(Error::storage)
}
