//! The key `repositories`.

use super::grammar::RepositoryKey;
use super::reader::Reader;
use super::yaml::{Entry, Node};
use crate::definition::Repository;
use crate::definition::checkout::lies_in;
use crate::names;
use crate::text::paths::path_within;
use crate::text::wording::shortened;

const MAX_REPOSITORIES: usize = 32;
const EXAMPLE: &str = "docs: { git: \"https://example.org/docs.git\", path: vendor/docs }";

pub fn read(reader: &mut Reader, node: Option<&Node>) -> Vec<Repository> {
    let entries = node.map(|node| reader.entries(node, "repository", EXAMPLE)).unwrap_or_default();
    if let Some(extra) = entries.get(MAX_REPOSITORIES) {
        let message = format!("a pipeline has at most {MAX_REPOSITORIES} further repositories");
        reader.report(&extra.key_span, message, "split the pipeline, or use submodules");
    }
    let mut all: Vec<Repository> = Vec::new();
    for entry in entries.into_iter().take(MAX_REPOSITORIES) {
        let Some(new) = repository(reader, entry) else { continue };
        let overlaps = |other: &&Repository| {
            other.path == new.path || lies_in(&other.path, &new.path) || lies_in(&new.path, &other.path)
        };
        if let Some(other) = all.iter().find(overlaps) {
            let message = format!("the folders of `{}` and `{}` overlap", other.name, new.name);
            reader.report(&entry.key_span, message, "give each repository a `path` of its own");
        }
        all.push(new);
    }
    all
}

fn repository(reader: &mut Reader, Entry { key, key_span, value }: &Entry) -> Option<Repository> {
    reader.check(key_span, names::check_name("a repository", key));
    let problems = reader.problems.len();
    let fields = reader.fields::<RepositoryKey>(value, EXAMPLE);
    if !fields.mentions(RepositoryKey::Git) && reader.problems.len() == problems {
        reader.report(key_span, format!("repository `{}` has no `git`", shortened(key)), format!("write `{EXAMPLE}`"));
    }
    let inside = |text: &str| {
        let path = path_within("", text)?.trim_end_matches('/').to_owned();
        let is_git_folder = path.split('/').any(|part| part.eq_ignore_ascii_case(".git"));
        (path != "." && !is_git_folder && !path.contains(|c: char| c.is_control() || c == '$')).then_some(path)
    };
    let help = "give a path from the top of the workspace, such as `vendor/docs`";
    let path = reader.parsed(fields.get(RepositoryKey::Path), "a folder inside the workspace", help, inside);
    let git_ref = fields.get(RepositoryKey::Ref).and_then(|node| reader.text(node, "a branch, a tag or a commit"));
    let token = reader.secret_name(fields.get(RepositoryKey::Token), "a token");
    let address = fields.get(RepositoryKey::Git)?;
    let git = super::triggers::url(reader, address)?;
    if git.credentials().is_some() {
        let help = "store the token as a secret, and write `token: \"${secret:NAME}\"`";
        reader.report(&address.span, "this address has credentials in it", help);
    }
    let git_ref = git_ref.map(|word| word.text);
    Some(Repository { name: key.to_string(), git, git_ref, path: path.unwrap_or(key.to_string()), token })
}
