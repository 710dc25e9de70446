//! Finds the place in a repository that a test's output points to.

use std::collections::HashMap;

/// The files of a repository, by their last names.
pub struct Files<'a>(HashMap<&'a str, Vec<&'a str>>);

fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl<'a> Files<'a> {
    pub fn of(paths: impl IntoIterator<Item = &'a str>) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        paths.into_iter().for_each(|path| by_name.entry(last_name(path)).or_default().push(path));
        Self(by_name)
    }

    /// The file that a tool means by an absolute path, or by a path from some folder. `None` if several could be meant.
    pub fn find(&self, written: &str) -> Option<&'a str> {
        let written = written.trim_start_matches("./");
        let candidates = self.0.get(last_name(written))?.iter().copied();
        let ends_with = |whole: &str, end: &str| whole.strip_suffix(end).is_some_and(|rest| rest.ends_with('/'));
        let in_workspace = written.rsplit_once("/workspace/").map_or(written, |(_, inside)| inside);
        if let Some(exact) = candidates.clone().find(|path| *path == in_workspace) {
            return Some(exact);
        }
        let mut below = candidates.filter(|path| ends_with(path, written));
        below.next().filter(|_| below.next().is_none())
    }

    /// The first `FILE:LINE`, or Python's `File "FILE", line LINE`, that names one of the files.
    pub fn first_place(&self, output: &str) -> Option<(&'a str, u32)> {
        let output = output.replace("\", line ", ":");
        let mut words = output.split(|c: char| c.is_whitespace() || "\"'`()[]<>,".contains(c));
        words.find_map(|word| {
            let mut parts = word.trim_start_matches("file://").split(':');
            let file = self.find(parts.next()?)?;
            Some((file, parts.next()?.parse().ok().filter(|line| *line > 0)?))
        })
    }
}
