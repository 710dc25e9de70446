//! What a stage gets of the source.

use serde::{Deserialize, Serialize};

use crate::git::Submodule;
use crate::text::paths::folder_name;
use crate::text::patterns::{Patterns, inclusions, is_exclusion, is_pattern, split_sign};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CheckoutOptions {
    pub is_wanted: bool,
    /// Paths and patterns from the top of the repository. An empty list stands for every file.
    pub paths: Vec<String>,
    pub submodules: bool,
    pub lfs: bool,
}

impl Default for CheckoutOptions {
    fn default() -> Self {
        Self { is_wanted: true, paths: Vec::new(), submodules: true, lfs: false }
    }
}

/// Whether the path or pattern names something inside the folder.
pub fn lies_in(pattern: &str, folder: &str) -> bool {
    folder_name(pattern).strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

/// As a pattern of git that matches only this path.
pub fn escaped(path: &str) -> String {
    path.chars().flat_map(|letter| "\\*?[ ".contains(letter).then_some('\\').into_iter().chain([letter])).collect()
}

impl CheckoutOptions {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub fn wants_submodules(&self) -> bool {
        self.is_wanted && self.submodules
    }

    /// A submodule is taken whole, with the submodules in it, if `paths` matches it or names something in it.
    pub fn takes(&self, submodule: &Submodule, all: &[Submodule]) -> bool {
        let is_outermost = |outer: &&Submodule| outer.parent.is_empty() && lies_in(&submodule.path, &outer.path);
        self.takes_folder(&all.iter().find(is_outermost).unwrap_or(submodule).path)
    }

    /// For a submodule or a further repository.
    pub fn takes_folder(&self, path: &str) -> bool {
        self.paths.is_empty()
            || Patterns::of_paths(&self.paths).matches(path)
            || inclusions(&self.paths).any(|pattern| lies_in(pattern, path))
    }

    /// The text of `.git/info/sparse-checkout`, or `None` for a whole checkout.
    pub fn sparse_patterns(&self, submodules: &[Submodule]) -> Option<String> {
        let leading = self.paths.iter().take_while(|pattern| is_exclusion(pattern)).count();
        let mut text = String::new();
        for pattern in self.paths[leading..].iter().chain(&self.paths[..leading]) {
            let (sign, path) = split_sign(pattern);
            let path = folder_name(path);
            let as_pattern = is_pattern(&path).then(|| path.clone());
            for spelling in as_pattern.into_iter().chain([escaped(&path)]) {
                // Git lets a pattern that matches a file win over one that matches its folder, whatever their order.
                text += &match spelling.as_str() {
                    "" => format!("{sign}/**\n"),
                    _ => format!("{sign}/{spelling}\n{sign}/{spelling}/**\n"),
                };
            }
        }
        for submodule in submodules.iter().filter(|it| it.parent.is_empty() && self.takes(it, submodules)) {
            text += &format!("/{}\n", escaped(&submodule.path));
        }
        (!self.paths.is_empty()).then_some(text)
    }
}
