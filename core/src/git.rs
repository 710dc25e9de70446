//! Git repositories and the commits pinned in them.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ids::{Digest, Malformed};
use crate::names::{Unusable, name_from};
use crate::secret::Secret;
use crate::text::quoting::in_url;

/// Variables that would point git at another repository than the one meant. Git hooks set them.
pub const REPOSITORY_VARIABLES: [&str; 8] = [
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_COMMON_DIR",
    "GIT_NAMESPACE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_QUARANTINE_PATH",
];

/// The transports that a source may use, as `GIT_ALLOW_PROTOCOL` names them.
pub const PROTOCOLS: [&str; 5] = ["https", "http", "ssh", "git", "file"];

/// Where a repository is: a URL, `host:path` or a local path. It prints without its credentials.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GitUrl(String);

impl GitUrl {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn check(&self) -> Result<(), Unusable> {
        if credential_spans(&self.0).into_iter().any(|span| self.0[span].contains('/')) {
            return Err(Unusable {
                problem: "the password in this URL holds a `/`".into(),
                help: "write that as `%2F`".into(),
            });
        }
        let scheme = self.0.split_once("://").map(|(scheme, _)| scheme);
        let helper = self.0.split('/').next().is_some_and(|start| start.contains("::") && !start.contains('['));
        let strange = self.0.is_empty() || self.0.starts_with('-') || self.0.contains(char::is_control);
        if strange || helper || scheme.is_some_and(|scheme| !PROTOCOLS.contains(&scheme)) {
            return Err(Unusable {
                problem: format!(
                    "`{}` is not the address of a git repository",
                    crate::text::wording::shortened(&self.to_string())
                ),
                help: "give an https, http, ssh, git or file URL, `user@host:path`, or a local path".into(),
            });
        }
        Ok(())
    }

    /// The path, if the repository is on the machine that reads this address.
    pub fn local_path(&self) -> Option<&str> {
        let remote = self.0.split('/').next().is_some_and(|start| start.contains(':'));
        self.0.strip_prefix("file://").or((!remote).then_some(&self.0))
    }

    /// The same address, with a relative path taken to start at `folder`.
    pub fn starting_from(&self, folder: &Path) -> Self {
        match self.local_path() {
            Some(path) if Path::new(path).is_relative() && folder.is_absolute() => {
                Self::new(folder.to_string_lossy()).join(&format!("./{path}"))
            }
            _ => self.clone(),
        }
    }

    /// The user name and password that the URL carries.
    pub fn credentials(&self) -> Option<(Secret, Secret)> {
        let written = &self.0[credential_spans(&self.0).into_iter().next()?];
        let (user, password) = written.split_once(':').unwrap_or((written, ""));
        let decoded = |text| Secret::from(percent_decode_str(text).decode_utf8_lossy());
        Some((decoded(user), decoded(password)))
    }

    /// The web origin and the path on it, if the repository is remote: `https://example.org` and `team/shop`.
    pub fn site(&self) -> Option<(String, String)> {
        let url = self.local_path().is_none().then(|| self.to_string())?;
        let (scheme, (authority, path)) = match url.split_once("://") {
            Some((scheme, rest)) => (scheme, rest.split_once('/')?),
            None => ("ssh", url.split_once(':')?),
        };
        let host = authority.rsplit('@').next()?.to_lowercase();
        let origin = if scheme.starts_with("http") {
            format!("{scheme}://{host}")
        } else {
            format!("https://{}", host.split(':').next()?)
        };
        Some((origin, path.trim_matches('/').trim_end_matches(".git").into()))
    }

    /// The same for all the usual ways to write one repository's address.
    pub fn place(&self) -> String {
        match self.site() {
            Some((origin, path)) => format!("{}/{path}", origin.split_once("://").map_or("", |(_, host)| host)),
            None => self.local_path().unwrap_or(&self.0).trim_end_matches('/').trim_end_matches("/.git").into(),
        }
    }

    /// Where a forge shows the commit.
    pub fn commit_link(&self, commit: &ObjectId) -> Option<String> {
        let (origin, path) = self.site()?;
        Some(format!(
            "{origin}/{path}/{}/{commit}",
            if origin.ends_with("//bitbucket.org") { "commits" } else { "commit" }
        ))
    }

    /// With a token for a password, in place of any credentials. Only an HTTP address can carry one.
    pub fn with_token(&self, token: &Secret) -> Option<Self> {
        let url = self.to_string();
        let (scheme, rest) = url.split_once("://").filter(|(scheme, _)| scheme.starts_with("http"))?;
        // Bitbucket wants another user for an account's API token than for a repository's access token.
        let usual = match rest.starts_with("bitbucket.org/") {
            _ if token.expose().trim().starts_with("ATATT") => "x-bitbucket-api-token-auth",
            true => "x-token-auth",
            false => "x-access-token",
        };
        let user = self.credentials().map_or(usual.into(), |(user, _)| in_url(user.expose()));
        Some(Self(format!("{scheme}://{user}:{}@{rest}", in_url(token.expose().trim()))))
    }

    /// The scheme and the host with any port, in one spelling, and then the path. `None` unless it is an HTTP address.
    fn http_origin(&self) -> Option<(String, String)> {
        let url = self.to_string();
        let (scheme, rest) = url.split_once("://").filter(|(scheme, _)| matches!(*scheme, "http" | "https"))?;
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let usual_port = if scheme == "http" { ":80" } else { ":443" };
        Some((
            format!("{scheme}://{}", authority.strip_suffix(usual_port).unwrap_or(authority).to_lowercase()),
            path.into(),
        ))
    }

    /// A submodule's address with this source's credentials, if it is on the same server and has no password of
    /// its own. An SSH address on the same host is turned into an HTTP one.
    pub fn share_credentials(&self, submodule: &Self) -> Option<Self> {
        let credentials = &self.0[credential_spans(&self.0).into_iter().next()?];
        let (origin, _) = self.http_origin()?;
        if submodule.credentials().is_some_and(|(_, password)| !password.expose().is_empty()) {
            return None;
        }
        let address = match submodule.http_origin() {
            Some((its_origin, _)) => (its_origin == origin).then(|| submodule.to_string())?,
            None => {
                let (site, _) = submodule.site()?;
                let path = match submodule.0.split_once("://") {
                    Some(("ssh", rest)) => rest.split_once('/')?.1,
                    Some(_) => return None,
                    None => submodule.0.split_once(':')?.1,
                };
                let host = |origin: &str| Some(origin.split_once("://")?.1.split(':').next()?.to_owned());
                (host(&site) == host(&origin)).then(|| format!("{origin}/{}", path.trim_start_matches('/')))?
            }
        };
        Some(Self(address.replacen("://", &format!("://{credentials}@"), 1)))
    }

    /// With its credentials.
    pub fn whole(&self) -> Secret {
        self.0.as_str().into()
    }

    /// Names the folder in which a copy of the repository is kept.
    pub fn key(&self) -> Digest {
        Digest::of(self.to_string())
    }

    /// `shop`, for `https://example.org/team/shop.git`.
    pub fn stem(&self) -> String {
        let path = self.0.trim_end_matches('/').trim_end_matches(".git").trim_end_matches('/');
        name_from(path.rsplit(['/', ':', '@']).next().unwrap_or(path))
    }

    /// The address of a submodule, which `.gitmodules` may give relative to this one.
    pub fn join(&self, submodule: &str) -> Self {
        if !submodule.starts_with("./") && !submodule.starts_with("../") {
            return Self::new(submodule);
        }
        let mut url = self.0.trim_end_matches('/').to_owned();
        // `..` never climbs into the host's name, so credentials cannot be led to another host.
        let root = match url.find("://") {
            Some(scheme) => url[scheme + 3..].find('/').map_or(url.len(), |slash| scheme + 3 + slash),
            None if self.local_path().is_none() => url.find(':').map_or(0, |colon| colon + 1),
            None => 0,
        };
        for part in submodule.split('/') {
            match part {
                "" | "." => {}
                ".." => url.truncate(url[root..].rfind('/').map_or(root, |slash| root + slash)),
                _ if url.ends_with(':') => url.push_str(part),
                _ => url.extend(["/", part]),
            }
        }
        Self(url)
    }
}

impl fmt::Display for GitUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&without_credentials(&self.0))
    }
}

impl fmt::Debug for GitUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Where the URLs in `text` carry credentials. Over HTTP a lone user name is often a token.
pub(crate) fn credential_spans(text: &str) -> Vec<Range<usize>> {
    let mut spans: Vec<Range<usize>> = Vec::new();
    for (scheme_end, _) in text.match_indices("://") {
        let start = scheme_end + 3;
        // It is part of the password before it.
        if spans.last().is_some_and(|last| start <= last.end) {
            continue;
        }
        let rest = text[start..].split(char::is_whitespace).next().unwrap_or_default();
        let mut authority = rest.split('/').next().unwrap_or_default();
        // What follows the colon is no port, so it is a password with a bare `/` in it.
        if !authority.contains(['@', '['])
            && authority.split_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_err())
        {
            authority = rest;
        }
        let Some(at) = authority.rfind('@') else { continue };
        if !text[..scheme_end].ends_with("ssh") || authority[..at].contains(':') {
            spans.push(start..start + at);
        }
    }
    spans
}

/// `text` with the credentials taken out of every URL in it.
pub fn without_credentials(text: &str) -> String {
    let mut text = text.to_owned();
    for span in credential_spans(&text).into_iter().rev() {
        text.replace_range(span.start..=span.end, "");
    }
    text
}

/// The hex name of a commit or a tag.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct ObjectId(String);

impl ObjectId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn short(&self) -> &str {
        &self.0[..8]
    }

    /// The value for `git init --object-format`.
    pub fn format(&self) -> &'static str {
        if self.0.len() == 64 { "sha256" } else { "sha1" }
    }
}

impl TryFrom<String> for ObjectId {
    type Error = Malformed;

    fn try_from(text: String) -> Result<Self, Malformed> {
        if matches!(text.len(), 40 | 64) && text.bytes().all(|b| b.is_ascii_hexdigit()) {
            Ok(Self(text))
        } else {
            Err(Malformed::new(&text, "the full name of a git object"))
        }
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The code of a run, pinned when the run is created.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    /// `refs/heads/main`, or `None` if the run was asked for by commit.
    pub git_ref: Option<String>,
    pub subject: String,
    pub author: String,
    pub root: Checkout,
    /// Each comes after the checkout that contains it.
    pub submodules: Vec<Submodule>,
    /// The commit is on none of the repository's branches and tags, so anyone may have written it.
    #[serde(default)]
    pub is_untrusted: bool,
    #[serde(default)]
    pub asks_to_be_skipped: bool,
    /// Why its submodules could not be pinned. Such a commit gets a red run.
    #[serde(default)]
    pub flaw: Option<String>,
    /// Since the run before on this ref, newest first.
    #[serde(default)]
    pub changes: Vec<Change>,
    /// The pipeline's further sources.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub repositories: Vec<PinnedRepository>,
    /// The head of the pull request, if `root` is its merge result.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merged_head: Option<ObjectId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PinnedRepository {
    pub name: String,
    /// From the top of the workspace. The paths of its submodules start here.
    pub path: String,
    /// Its `ref`, as the pipeline file has it.
    pub wanted: Option<String>,
    pub pin: Pin,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Change {
    pub commit: ObjectId,
    pub author: String,
    pub subject: String,
    #[serde(default)]
    pub committed_at: Option<crate::time::Timestamp>,
    /// Set for a commit of one of the pipeline's further repositories.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repository: Option<String>,
}

impl Pin {
    /// The commit at which the ref stands in the repository.
    pub fn head(&self) -> &ObjectId {
        self.merged_head.as_ref().unwrap_or(&self.root.commit)
    }

    /// The root, then the submodules. The runner protocol numbers them in this order.
    pub fn checkouts(&self) -> impl Iterator<Item = &Checkout> {
        std::iter::once(&self.root).chain(self.submodules.iter().map(|submodule| &submodule.checkout))
    }

    /// Each further repository with the number of its root. The numbers go on from those of [`Self::checkouts`].
    pub fn numbered_repositories(&self) -> impl Iterator<Item = (usize, &PinnedRepository)> {
        self.repositories.iter().scan(self.checkouts().count(), |next, repository| {
            Some((std::mem::replace(next, *next + repository.pin.checkouts().count()), repository))
        })
    }

    /// The further repository of this name, or without a name the source itself.
    pub fn of_repository(&self, name: Option<&str>) -> Option<&Self> {
        let Some(name) = name else { return Some(self) };
        self.repositories.iter().find(|repository| repository.name == name).map(|repository| &repository.pin)
    }
}

/// One repository at one commit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Checkout {
    /// Without credentials.
    pub url: GitUrl,
    pub commit: ObjectId,
    /// The run's own tag and the newest in the commit's history, for runners that do not read `refs`.
    pub tags: BTreeMap<String, ObjectId>,
    /// A blob that lists the repository's branches and tags as they stood; see [`RefList`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refs: Option<ObjectId>,
    /// Commits whose parents the source itself lacks.
    pub shallow: Vec<ObjectId>,
}

impl Checkout {
    /// The objects from which all that the checkout needs can be reached, apart from what `refs` adds.
    pub fn tips(&self) -> impl Iterator<Item = &ObjectId> {
        std::iter::once(&self.commit).chain(self.tags.values())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Submodule {
    /// Its name in `.gitmodules`.
    pub name: String,
    /// The folder of the checkout that contains it, from the top of the workspace.
    pub parent: String,
    /// Its own folder, from the top of the workspace.
    pub path: String,
    pub checkout: Checkout,
}

/// A repository's branches and tags at one moment. There can be thousands, so the list is kept as a blob in
/// the mirror rather than in each run.
#[derive(Debug, Default, PartialEq)]
pub struct RefList {
    /// By their full names.
    pub refs: BTreeMap<String, ObjectId>,
    pub default_branch: Option<String>,
}

impl RefList {
    /// Where the snapshot of `pipeline run` keeps the branches of the user's own `origin`.
    pub const OF_ORIGIN: &str = "refs/pipeline/origin/";

    const DEFAULT: &str = "default";

    /// The refs as a clone has them, with `branch` checked out at `commit`, and what `origin/HEAD` leads to.
    pub fn as_cloned(&self, branch: Option<&str>, commit: &ObjectId) -> (BTreeMap<String, ObjectId>, Option<String>) {
        let is_snapshot = self.refs.keys().any(|name| name.starts_with(Self::OF_ORIGIN));
        let branches = if is_snapshot { Self::OF_ORIGIN } else { "refs/heads/" };
        let tracking = |name: &str| name.strip_prefix(branches).map(|branch| format!("refs/remotes/origin/{branch}"));
        let own = branch.map(|branch| format!("refs/heads/{branch}"));
        let mut refs = BTreeMap::new();
        for (name, id) in self.refs.iter().chain(own.iter().map(|name| (name, commit))) {
            let name = tracking(name).or_else(|| name.starts_with("refs/tags/").then(|| name.clone()));
            refs.extend(name.map(|name| (name, id.clone())));
        }
        refs.extend(own.map(|name| (name, commit.clone())));
        let default = self.default_branch.as_deref().and_then(tracking).filter(|name| refs.contains_key(name));
        (refs, default)
    }

    /// Each line is an id or the word `default`, a space, and a full name. Other lines are passed over.
    pub fn parse(bytes: &[u8]) -> Self {
        let mut list = Self::default();
        let lines = bytes.split(|byte| *byte == b'\n').filter_map(|line| str::from_utf8(line).ok());
        for (first, name) in lines.filter_map(|line| line.split_once(' ')) {
            match ObjectId::try_from(first.to_owned()) {
                Ok(id) => drop(list.refs.insert(name.into(), id)),
                Err(_) if first == Self::DEFAULT => list.default_branch = Some(name.into()),
                Err(_) => {}
            }
        }
        list
    }
}

impl fmt::Display for RefList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.default_branch.iter().try_for_each(|name| writeln!(f, "{} {name}", Self::DEFAULT))?;
        self.refs.iter().try_for_each(|(name, id)| writeln!(f, "{id} {name}"))
    }
}
