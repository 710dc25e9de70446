//! Layers of variables, some of which are built from others with `expand`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::Variables;
use crate::names::{MAX_VALUE, WORKSPACE_VARIABLE, is_image_name};
use crate::text::patterns::split_sign;
use crate::text::placeholders::{self, Unclosed};
use crate::text::wording::shortened;

/// For each name, the texts of its `expand` values, lowest layer first. They lie above the name's plain value.
pub type Expansions = BTreeMap<String, Vec<String>>;

/// The values that lie below all layers, such as a runner's own environment.
pub type Base<'a> = &'a dyn Fn(&str) -> Option<String>;

/// How many values may be built one from another.
const MAX_DEPTH: usize = 64;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub plain: Variables,
    pub expansions: Expansions,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ExpandError {
    #[error(transparent)]
    Unclosed(#[from] Unclosed),
    #[error("{user} uses the variable `{name}`, which is not set here; set it, or write `${{{name}:-default}}`")]
    NotSet { user: String, name: String },
    #[error("the variable `{0}` is built from itself through other variables, or through more than {MAX_DEPTH}")]
    Circular(String),
    #[error("{0} expands to more than {size} KiB", size = MAX_VALUE / 1024)]
    TooLong(String),
    #[error("`{path}` comes to `{filled}`, which is no path inside the workspace")]
    BadPath { path: String, filled: String },
    #[error("`{image}` comes to `{filled}`, which is not the name of an image")]
    BadImage { image: String, filled: String },
}

pub fn has_placeholder(text: &str) -> bool {
    text.contains("${")
}

pub fn has_nested_placeholder(text: &str) -> bool {
    let mut is_nested = false;
    let _ = placeholders::fill::<Unclosed>(text, &mut |placeholder| {
        is_nested |= has_placeholder(placeholder);
        Ok(String::new())
    });
    is_nested
}

/// What stands between `${` and `}`: a name, and perhaps a value for when the variable is unset or empty.
pub fn split_default(placeholder: &str) -> (&str, Option<&str>) {
    placeholder.split_once(":-").map_or((placeholder, None), |(name, default)| (name, Some(default)))
}

/// The variables that a text uses.
pub fn names_in(text: &str) -> Result<Vec<String>, Unclosed> {
    let mut names = Vec::new();
    let mut note = |placeholder: &str| {
        names.push(split_default(placeholder).0.to_owned());
        Ok(String::new())
    };
    placeholders::fill::<Unclosed>(text, &mut note)?;
    Ok(names)
}

impl Scope {
    /// Lays plain values over all that is there.
    pub fn set(&mut self, values: Variables) {
        self.expansions.retain(|name, _| !values.contains_key(name));
        self.plain.extend(values);
    }

    pub fn add_layer(&mut self, plain: &Variables, expansions: &Expansions) {
        self.set(plain.clone());
        for (name, texts) in expansions {
            self.expansions.entry(name.clone()).or_default().extend(texts.iter().cloned());
        }
    }

    /// The variables that the `expand` values use.
    pub fn used_names(&self) -> BTreeSet<String> {
        self.expansions.values().flatten().flat_map(|text| names_in(text).unwrap_or_default()).collect()
    }

    pub fn resolver<'a>(&'a self, base: Base<'a>) -> Resolver<'a> {
        Resolver { scope: self, base, known: BTreeMap::new(), open: Vec::new() }
    }

    /// The values that can be worked out without a runner.
    pub fn known_values(&self) -> Variables {
        let mut resolver = self.resolver(&|_| None);
        let names = self.plain.keys().chain(self.expansions.keys());
        names.filter_map(|name| Some((name.clone(), resolver.value(name).ok()??))).collect()
    }
}

/// Works out each `expand` value once, and only if it is asked for.
pub struct Resolver<'a> {
    scope: &'a Scope,
    base: Base<'a>,
    known: BTreeMap<String, Option<String>>,
    /// The variables that are being worked out.
    open: Vec<String>,
}

impl Resolver<'_> {
    pub fn all(&mut self) -> Result<Variables, ExpandError> {
        let mut values = self.scope.plain.clone();
        for name in self.scope.expansions.keys() {
            values.extend(self.value(name)?.map(|value| (name.clone(), value)));
        }
        Ok(values)
    }

    /// In an `expand` value, the variable's own name stands for its value in the layers below.
    pub fn value(&mut self, name: &str) -> Result<Option<String>, ExpandError> {
        if let Some(known) = self.known.get(name) {
            return Ok(known.clone());
        }
        if self.open.len() == MAX_DEPTH || self.open.iter().any(|open| open == name) {
            return Err(ExpandError::Circular(name.into()));
        }
        let lowest = self.scope.plain.get(name).cloned().or_else(|| (self.base)(name));
        let Some(texts) = self.scope.expansions.get(name) else { return Ok(lowest) };
        self.open.push(name.into());
        let value = texts.iter().try_fold(lowest, |below, text| {
            self.fill_with(text, &format!("`{name}`"), Some((name, &below)), str::to_owned).map(Some)
        });
        self.open.pop();
        let value = value?;
        self.known.insert(name.into(), value.clone());
        Ok(value)
    }

    fn fill_with(
        &mut self,
        text: &str,
        user: &str,
        own: Option<(&str, &Option<String>)>,
        escape: fn(&str) -> String,
    ) -> Result<String, ExpandError> {
        let mut length = text.len();
        placeholders::fill(text, &mut |placeholder| {
            let (name, default) = split_default(placeholder);
            let value = match own {
                Some((own_name, below)) if own_name == name => below.clone(),
                _ => self.value(name)?,
            };
            let value = value.filter(|value| !value.is_empty() || default.is_none()).or(default.map(String::from));
            let value = value.ok_or_else(|| ExpandError::NotSet { user: user.into(), name: shortened(name) })?;
            length += value.len();
            if length > MAX_VALUE { Err(ExpandError::TooLong(user.into())) } else { Ok(escape(&value)) }
        })
    }

    pub fn text(&mut self, text: &str) -> Result<String, ExpandError> {
        self.fill_with(text, &format!("`{}`", shortened(text)), None, str::to_owned)
    }

    pub fn image(&mut self, image: &str) -> Result<String, ExpandError> {
        let filled = self.text(image)?;
        // An empty variable leaves a name such as `node:`, which the engine would take for `node:latest`.
        let is_whole = !filled.ends_with([':', '@', '/']) && !filled.starts_with([':', '/']);
        if !has_placeholder(image) || (is_whole && is_image_name(&filled)) {
            return Ok(filled);
        }
        Err(ExpandError::BadImage { image: shortened(image), filled: shortened(&filled) })
    }

    /// Makes a path that was built from `PIPELINE_WORKSPACE` relative.
    fn without_workspace(&mut self, path: String, escape: fn(&str) -> String) -> Result<String, ExpandError> {
        let workspace = self.value(WORKSPACE_VARIABLE)?.filter(|workspace| workspace.starts_with('/'));
        Ok(match workspace.and_then(|workspace| path.strip_prefix(&escape(&workspace))) {
            Some("" | "/") => ".".into(),
            Some(rest) if rest.starts_with('/') => rest[1..].into(),
            _ => path,
        })
    }

    /// A path inside the workspace.
    pub fn path(&mut self, path: &str) -> Result<String, ExpandError> {
        let filled = self.text(path)?;
        let filled = self.without_workspace(filled, str::to_owned)?;
        if filled.is_empty() || filled.starts_with('/') || filled.split('/').any(|part| part == "..") {
            return Err(ExpandError::BadPath { path: shortened(path), filled: shortened(&filled) });
        }
        Ok(filled)
    }

    /// A list of paths and patterns. A value stays text: it is never read as a pattern or an exclusion.
    pub fn patterns(&mut self, list: &[String]) -> Result<Vec<String>, ExpandError> {
        let mut fill = |item: &String| {
            if !has_placeholder(item) {
                return Ok(item.clone());
            }
            let (sign, pattern) = split_sign(item);
            self.path(pattern)?;
            let escape = |value: &str| globset::escape(value).replace('\\', r"[\]");
            let filled = self.fill_with(pattern, item, None, escape)?;
            let filled = self.without_workspace(filled, escape)?;
            Ok(format!("{sign}{}{filled}", if filled.starts_with('!') { "./" } else { "" }))
        };
        list.iter().map(&mut fill).collect()
    }
}
