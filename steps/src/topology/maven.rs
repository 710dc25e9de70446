//! The properties of a Maven project, which Roboconf's plug-in fills into the files of `src/main/model`.

use std::path::{Path, PathBuf};

use pipeline_core::Variables;
use roxmltree::{Document, Node};

use crate::error::{Error, Result};

pub const MODEL_FOLDER: &str = "src/main/model";

const MAX_PARENTS: usize = 16;
const MAX_POM_SIZE: u64 = 4 << 20;
/// References inside references stop here, which also ends a circle.
const MAX_DEPTH: usize = 16;
/// For all that is filled into one file.
const MAX_FILLED: usize = 4 << 20;

/// One `pom.xml`, without what it inherits.
pub struct Pom {
    /// Its `<properties>`, and its plain elements as `project.version` and `project.parent.version`.
    values: Variables,
}

fn add_elements(node: Node<'_, '_>, prefix: &str, depth: usize, values: &mut Variables) {
    for child in node.children().filter(Node::is_element) {
        let name = format!("{prefix}{}", child.tag_name().name());
        if name == "project.properties" {
            add_elements(child, "", 0, values);
        } else if child.first_element_child().is_none() {
            let text: String = child.children().filter(Node::is_text).filter_map(|part| part.text()).collect();
            values.insert(name, text.trim().into());
        } else if depth > 0 {
            add_elements(child, &format!("{name}."), depth - 1, values);
        }
    }
}

impl Pom {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        // Older projects declare ISO-8859-1.
        let text = pipeline_core::text::decode(&pipeline_core::formats::properties::readable(bytes));
        let text = text.map_err(|bad| Error::Refused(format!("line {}: {}", bad.line(), bad.problem)))?;
        let document = Document::parse(text.trim_start()).map_err(Error::refused)?;
        let mut values = Variables::new();
        add_elements(document.root_element(), "project.", 1, &mut values);
        for key in ["groupId", "version"] {
            if let Some(inherited) = values.get(&format!("project.parent.{key}")).cloned() {
                values.entry(format!("project.{key}")).or_insert(inherited);
            }
        }
        Ok(Self { values })
    }

    fn read(file: &Path) -> Result<Self> {
        let refuse = |problem: String| Error::Failed(format!("cannot read {}: {problem}", file.display()));
        if file.metadata()?.len() > MAX_POM_SIZE {
            return Err(refuse(format!("it is larger than the limit of {} MiB", MAX_POM_SIZE >> 20)));
        }
        Self::parse(&std::fs::read(file).map_err(|error| refuse(error.to_string()))?)
            .map_err(|error| refuse(error.to_string()))
    }

    /// The project whose model is in this folder, with what it inherits from the parents that lie inside `top`.
    pub(super) fn of_model(folder: &Path, top: &Path) -> Result<Option<Self>> {
        let folder = folder.canonicalize()?;
        let file = folder.ancestors().nth(3).filter(|_| folder.ends_with(MODEL_FOLDER)).map(|it| it.join("pom.xml"));
        let Some(mut file) = file.filter(|file| file.is_file()) else { return Ok(None) };
        let mut line = vec![Self::read(&file)?];
        while let Some(child) = line.last().filter(|_| line.len() < MAX_PARENTS) {
            let Some(parent_file) = child.parent_file(&file).filter(|it| it.starts_with(top)) else { break };
            let parent = Self::read(&parent_file)?;
            if parent.values.get("project.artifactId") != child.values.get("project.parent.artifactId") {
                break;
            }
            line.push(parent);
            file = parent_file;
        }
        let mut values = Variables::new();
        for pom in line.into_iter().rev() {
            // Maven does not hand these down.
            values.retain(|key, _| !matches!(key.as_str(), "project.name" | "project.packaging"));
            values.extend(pom.values);
        }
        if let Some(artifact) = values.get("project.artifactId").cloned() {
            values.entry("project.name".into()).or_insert(artifact);
        }
        Ok(Some(Self { values }))
    }

    fn parent_file(&self, own_file: &Path) -> Option<PathBuf> {
        self.values.get("project.parent.artifactId")?;
        let relative = self.values.get("project.parent.relativePath").map_or("..", String::as_str);
        let place = own_file.parent().filter(|_| !relative.is_empty())?.join(relative);
        let file = if place.is_dir() { place.join("pom.xml") } else { place };
        file.canonicalize().ok().filter(|file| file.is_file())
    }

    /// A `${name}` that the project does not define stays as it is, as it does in Maven.
    pub fn fill(&self, text: &str) -> String {
        self.fill_at(text, 0, &mut 0)
    }

    fn fill_at(&self, text: &str, depth: usize, spent: &mut usize) -> String {
        let mut pieces = text.split("${");
        let mut whole = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let known = piece.split_once('}').and_then(|(name, rest)| {
                let name = name.strip_prefix("pom.").map_or(name.into(), |field| format!("project.{field}"));
                Some((self.values.get(&name)?, rest))
            });
            match known.filter(|_| depth < MAX_DEPTH && *spent < MAX_FILLED) {
                Some((value, rest)) => {
                    *spent += value.len() + 1;
                    whole.extend([&self.fill_at(value, depth + 1, spent), rest]);
                }
                None => whole.extend(["${", piece]),
            }
        }
        whole
    }
}
