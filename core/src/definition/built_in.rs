//! The built-in steps, and the shapes of their arguments.
//!
//! Arguments are checked against their shape when the file is read, and stored with every scalar
//! as text. When the step runs, [`resolve`] fills in `${NAME}` and gives scalars their types.

use Shape::{Choice, Data, Duration, Fields, Flag, Fleet, List, Map, Number, Script, Text};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::fleet::ProviderKind;
use crate::text::placeholders::{self, Unclosed};
use crate::text::wording::{listed, shortened};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    PuppetCheck,
    PuppetCompile,
    PuppetDiff,
    Provision,
    PuppetApply,
    Features,
    Destroy,
    Migrate,
    Render,
    Topology,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BuiltIn {
    pub kind: Kind,
    pub arguments: Value,
}

#[derive(Debug, Clone, Copy)]
pub enum Shape {
    Text,
    /// Text for a shell, which is never templated.
    Script,
    /// The name of a fleet. It takes no variables, because the server grants access by it.
    Fleet,
    Flag,
    /// A whole number from 1 to this.
    Number(u32),
    Duration,
    Choice(&'static [&'static str]),
    List(&'static Shape),
    /// Any names, each with a value of this shape.
    Map(&'static Shape),
    /// Fixed keys, of which those in the second list are required.
    Fields(&'static [(&'static str, Shape)], &'static [&'static str]),
    /// Anything. Unquoted numbers and booleans keep their types, where that loses none of their text.
    Data,
}

/// The values of `tool` in a `migrate` step. `migrations::tools::TOOLS` describes each.
pub const MIGRATION_TOOLS: [&str; 12] = [
    "flyway",
    "dbdeploy",
    "goose",
    "golang-migrate",
    "dbmate",
    "sql-migrate",
    "sqlx",
    "diesel",
    "prisma",
    "tern",
    "play",
    "node-pg-migrate",
];

pub const MAX_HOSTS: u32 = 500;

const TEXTS: Shape = List(&Text);
const PORT: Shape = Number(65_535);

const GROUP: Shape = Fields(
    &[
        ("count", Number(MAX_HOSTS)),
        ("min", Number(MAX_HOSTS)),
        ("roles", TEXTS),
        ("ports", List(&PORT)),
        ("image", Text),
        ("type", Text),
        ("address", Text),
        ("ssh_port", PORT),
        ("user", Text),
        ("host_key", Text),
        ("hostname", Text),
        ("certname", Text),
        ("trusted", Map(&Text)),
        ("facts", Map(&Data)),
    ],
    &[],
);

/// The keys of a group that say who its hosts are to Puppet.
pub const IDENTITY_KEYS: [&str; 4] = ["hostname", "certname", "trusted", "facts"];

const MODULE: Shape = Fields(&[("path", Text), ("tarball", Text), ("git", Text), ("ref", Text)], &[]);

/// The last [`FLEET_ONLY`] of them are not for a topology's target.
const FLEET_KEYS: [(&str, Shape); 26] = [
    ("provider", Choice(&ProviderKind::NAMES)),
    ("hosts", List(&GROUP)),
    ("ports", List(&PORT)),
    ("wait", Duration),
    ("user", Text),
    ("private_key", Text),
    ("image", Text),
    ("type", Text),
    ("publish_at", Text),
    ("network", Text),
    ("init", Choice(&["minimal", "systemd"])),
    ("known_hosts", Text),
    ("region", Text),
    ("key_pair", Text),
    ("security_groups", TEXTS),
    ("subnet", Text),
    ("tags", Map(&Text)),
    ("allow_from", TEXTS),
    ("program", TEXTS),
    ("options", Map(&Data)),
    ("fleet", Fleet),
    ("whirr", Text),
    ("properties", Map(&Text)),
    ("keep", Flag),
    ("ttl", Duration),
    ("wait_for_ssh", Flag),
];

const FLEET_ONLY: usize = 6;

const PROVISION: Shape = Fields(&FLEET_KEYS, &["fleet"]);

pub const TARGETS: Shape = Map(&Fields(FLEET_KEYS.split_at(FLEET_KEYS.len() - FLEET_ONLY).0, &["provider"]));

const TOPOLOGY: Shape = Fields(
    &[
        ("path", Text),
        ("action", Choice(&["check", "package", "plan", "apply", "undeploy"])),
        ("commands", Text),
        ("name", Text),
        ("environment", Text),
        ("to", Text),
        ("targets", TARGETS),
        ("variables", Map(&Text)),
        ("prune", Flag),
        ("forbidden_ports", List(&PORT)),
        ("recipients", TEXTS),
    ],
    &["path"],
);

/// The keys of both lists. `N` is how many they have together.
const fn joined<const N: usize>(
    first: &[(&'static str, Shape)],
    second: &[(&'static str, Shape)],
) -> [(&'static str, Shape); N] {
    assert!(first.len() + second.len() == N);
    let mut keys = [("", Text); N];
    let mut at = 0;
    while at < N {
        keys[at] = if at < first.len() { first[at] } else { second[at - first.len()] };
        at += 1;
    }
    keys
}

/// These say what a Puppet environment is made of.
const CODE_KEYS: [(&str, Shape); 8] = [
    ("path", Text),
    ("manifest", Text),
    ("modules", Map(&MODULE)),
    ("puppetfile", Text),
    ("parameters", Map(&Map(&Data))),
    ("environment", Text),
    ("eyaml_key", Text),
    ("include_ignored", TEXTS),
];

const APPLY_KEYS: [(&str, Shape); 14] = joined(
    &[
        ("fleet", Fleet),
        ("roles", TEXTS),
        ("batch", Number(MAX_HOSTS)),
        ("noop", Flag),
        ("idempotent", Flag),
        ("install", Fields(&[("package", Text), ("version", Text), ("repository", Text)], &[])),
    ],
    &CODE_KEYS,
);

const COMPILED_HOST: Shape =
    Fields(&[("roles", TEXTS), ("certname", Text), ("trusted", Map(&Text)), ("facts", Map(&Data))], &[]);

const COMPILE_KEYS: [(&str, Shape); 16] = joined(
    &CODE_KEYS,
    &[
        ("roles", TEXTS),
        ("nodes", TEXTS),
        ("hosts", List(&COMPILED_HOST)),
        ("os", TEXTS),
        ("facts_files", TEXTS),
        ("facts_from", Text),
        ("facts", Map(&Data)),
        ("trusted", Map(&Text)),
    ],
);

const DIFF_KEYS: [(&str, Shape); 18] = joined(&COMPILE_KEYS, &[("from", Text), ("deployed_in", Text)]);

const PUPPET_CHECK: Shape =
    Fields(&[("path", Text), ("ignore", TEXTS), ("lint", Flag), ("fail_on_warnings", Flag)], &[]);

const FEATURES: Shape = Fields(
    &[
        ("fleet", Fleet),
        ("path", Text),
        ("tool", Choice(&["cucumber", "behave"])),
        ("arguments", TEXTS),
        ("command", Script),
    ],
    &[],
);

const MIGRATE: Shape = Fields(
    &[
        ("url", Text),
        ("path", Text),
        ("to", Text),
        ("allow_late", Flag),
        ("rehearse", Flag),
        ("scratch_url", Text),
        ("delimiter", Script),
        ("delimiter_type", Choice(&["normal", "row"])),
        ("table", Text),
        ("changelog", Text),
        ("delta_set", Text),
        ("tool", Choice(&MIGRATION_TOOLS)),
        ("placeholders", Map(&Text)),
        ("placeholder_replacement", Flag),
        ("lock_timeout", Duration),
        ("lock_retries", Number(100)),
    ],
    &["url", "path"],
);

const RENDER: Shape = Fields(&[("template", Text), ("to", Text), ("host", Text)], &["template", "to"]);

impl Kind {
    pub const ALL: [Self; 10] = [
        Self::PuppetCheck,
        Self::PuppetCompile,
        Self::PuppetDiff,
        Self::Provision,
        Self::PuppetApply,
        Self::Features,
        Self::Destroy,
        Self::Migrate,
        Self::Render,
        Self::Topology,
    ];

    /// Its key in a pipeline file.
    pub fn key(self) -> &'static str {
        match self {
            Self::PuppetCheck => "puppet_check",
            Self::PuppetCompile => "puppet_compile",
            Self::PuppetDiff => "puppet_diff",
            Self::Provision => "provision",
            Self::PuppetApply => "puppet_apply",
            Self::Features => "features",
            Self::Destroy => "destroy",
            Self::Migrate => "migrate",
            Self::Render => "render",
            Self::Topology => "topology",
        }
    }

    pub fn about(self) -> &'static str {
        match self {
            Self::PuppetCheck => "Checks Puppet code: its syntax, templates, data and style.",
            Self::PuppetCompile => "Compiles the catalog of each role or node, with no host.",
            Self::PuppetDiff => "Shows how the catalogs differ from those of the base branch or of a deployment.",
            Self::Provision => "Makes a fleet of hosts.",
            Self::PuppetApply => "Applies Puppet code to a fleet.",
            Self::Features => "Runs Cucumber or behave.",
            Self::Destroy => "Destroys a fleet.",
            Self::Migrate => "Applies the SQL scripts that a database lacks.",
            Self::Render => "Writes a file from a template and the settings.",
            Self::Topology => "Checks, packages, plans or applies a Roboconf model.",
        }
    }

    pub fn shape(self) -> Shape {
        match self {
            Self::PuppetCheck => PUPPET_CHECK,
            Self::Provision => PROVISION,
            Self::PuppetCompile => Fields(&COMPILE_KEYS, &[]),
            Self::PuppetDiff => Fields(&DIFF_KEYS, &[]),
            Self::PuppetApply => Fields(&APPLY_KEYS, &["fleet"]),
            Self::Features => FEATURES,
            Self::Destroy => Fields(&[("fleet", Fleet)], &["fleet"]),
            Self::Migrate => MIGRATE,
            Self::Render => RENDER,
            Self::Topology => TOPOLOGY,
        }
    }
}

impl BuiltIn {
    pub fn fleet(&self) -> Option<&str> {
        self.text("fleet")
    }

    /// An argument as it is written, with any `${NAME}` still in it.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.arguments.get(key)?.as_str()
    }

    /// An argument with its variables filled in, if all of them are known.
    pub fn filled(&self, key: &str, variables: &crate::Variables) -> Option<String> {
        expand(self.text(key)?, &|name| variables.get(name).cloned()).ok()
    }

    /// Tells a step from the others of its stage.
    pub fn digest(&self) -> crate::ids::Digest {
        crate::ids::Digest::of(self.arguments.to_string())
    }

    /// Whether it is a `topology` step that does more than look.
    pub fn changes_topology(&self) -> bool {
        self.kind == Kind::Topology && !matches!(self.text("action"), Some("check" | "package" | "plan"))
    }

    /// The files and folders that it reads, as far as its arguments name them.
    pub fn named_paths(&self) -> impl Iterator<Item = &str> {
        let default = (self.kind == Kind::PuppetCompile).then_some(".");
        let modules = self.arguments["modules"].as_object().into_iter().flat_map(|modules| modules.values());
        let modules = modules.flat_map(|source| [&source["path"], &source["tarball"]]);
        let facts = self.arguments["facts_files"].as_array().into_iter().flatten();
        let single = [self.text("path").or(default), self.text("template"), self.text("puppetfile")];
        single.into_iter().flatten().chain(modules.chain(facts).filter_map(Value::as_str))
    }

    /// Whether its result depends on earlier runs or on other commits.
    pub fn reads_history(&self) -> bool {
        self.kind == Kind::PuppetDiff
            || self.text("facts_from").is_some()
            || (self.kind == Kind::Topology && self.text("action") == Some("plan"))
    }

    pub fn title(&self) -> String {
        let subject = self.fleet().or(self.text("path")).or(self.text("template"));
        format!("{} {}", self.kind.key(), shortened(subject.unwrap_or_default())).trim_end().into()
    }
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum BadArgument {
    #[error("`{text}` is not {expected}")]
    WrongType { text: String, expected: String },
    #[error("the variable `{0}` is not set; write `$${{` to keep `${{` as it is")]
    UnsetVariable(String),
    #[error(transparent)]
    Unclosed(#[from] Unclosed),
    #[error("{key}: {error}")]
    Within { key: String, error: Box<Self> },
}

impl Shape {
    /// The typed value of a scalar, or what it should have been.
    pub fn scalar(self, text: &str) -> Result<Value, BadArgument> {
        let typed = match self {
            Flag => text.parse::<bool>().map(Value::from).map_err(|_| "`true` or `false`".into()),
            Number(most) => {
                let number = text.parse::<u32>().ok().filter(|number| (1..=most).contains(number));
                number.map(Value::from).ok_or_else(|| format!("a whole number from 1 to {most}"))
            }
            Duration => match crate::time::parse_duration(text) {
                Some(time) => Ok(crate::time::exact(time).into()),
                None => Err("a duration such as `90s`, `15m` or `2h`".into()),
            },
            Choice(choices) if !choices.contains(&text) => Err(format!("one of {}", listed(choices))),
            _ => Ok(text.into()),
        };
        typed.map_err(|expected: String| BadArgument::WrongType { text: shortened(text), expected })
    }
}

fn expand(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<String, BadArgument> {
    let unset = |name: &str| BadArgument::UnsetVariable(shortened(name));
    placeholders::fill(text, &mut |name| variable(name).ok_or_else(|| unset(name)))
}

/// Fills in variables, once, so that a value is never read as more template or as structure.
pub fn resolve(value: &Value, shape: Shape, variable: &dyn Fn(&str) -> Option<String>) -> Result<Value, BadArgument> {
    let within = |key: &str| match shape {
        Fields(fields, _) => fields.iter().find(|(name, _)| *name == key).map_or(Data, |(_, shape)| *shape),
        List(inner) | Map(inner) => *inner,
        _ => Data,
    };
    match value {
        Value::String(_) if matches!(shape, Script | Fleet) => Ok(value.clone()),
        Value::String(text) => shape.scalar(&expand(text, variable)?),
        Value::Array(items) => items.iter().map(|item| resolve(item, within(""), variable)).collect(),
        Value::Object(entries) => {
            let entry = |(key, value): (&String, _)| {
                Ok((
                    key.clone(),
                    resolve(value, within(key), variable)
                        .map_err(|error| BadArgument::Within { key: key.clone(), error: Box::new(error) })?,
                ))
            };
            entries.iter().map(entry).collect()
        }
        _ => Ok(value.clone()),
    }
}

/// `true`, `80` and `0.5` as what they look like; `no`, `007` and `1.20` as text.
pub fn plain_data(text: &str) -> Value {
    let typed = serde_json::from_str::<Value>(text).ok().filter(|value| value.is_boolean() || value.is_number());
    typed.filter(|value| value.to_string().as_str() == text).unwrap_or_else(|| text.into())
}
