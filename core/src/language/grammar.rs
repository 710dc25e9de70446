//! Every key of the language, with its form and its meaning.
//!
//! The readers take their keys from here, and so does the JSON Schema. So the two cannot part.

use self::Form::{Either, Is, Keys, List, Map, Stage, Step, Whole};
use crate::built_in::Shape;

pub enum Form {
    Is(Shape),
    /// A whole number from 0 to this.
    Whole(u32),
    /// One item may stand alone.
    List(&'static Form),
    Map(&'static Form),
    Keys(&'static [Key]),
    Either(&'static [Form]),
    Stage,
    /// A script, or a mapping with [`STEP`] and the built-in steps.
    Step,
    Matrix,
}

pub struct Key(pub &'static str, pub Form, pub &'static str);

pub fn names<'a>(keys: impl IntoIterator<Item = &'a Key>) -> Vec<&'static str> {
    keys.into_iter().map(|key| key.0).collect()
}

pub const MAX_RETRIES: u32 = 100;

const TEXT: Form = Is(Shape::Text);
const FLAG: Form = Is(Shape::Flag);
const TIME: Form = Is(Shape::Duration);
const TEXTS: Form = List(&TEXT);
const VARIABLES: Form = Map(&TEXT);

const STAGES: Key = Key("stages", Map(&Stage), "The stages, by name.");
const TEMPLATES: Key = Key("templates", Map(&Stage), "What stages can extend, by name.");
const ENV: Key = Key("env", VARIABLES, "Variables for every stage of this file.");
const TIME_LIMIT: Key =
    Key("budget", Either(&[TIME, Keys(BUDGET)]), "The build time limit. It warns, and stops nothing.");

pub const PIPELINE: &[Key] = &[
    Key("name", TEXT, "By default the file's stem, or for `.pipeline.yml` the name of its folder."),
    Key("group", TEXT, "Its heading on the dashboard."),
    Key("source", Either(&[TEXT, Keys(SOURCE)]), "The git repository that is built."),
    Key("triggers", List(&Keys(TRIGGER)), "What starts a run besides a push."),
    Key("params", VARIABLES, "Variables that a trigger may set, with their defaults."),
    ENV,
    Key("settings", Either(&[TEXT, Keys(SETTINGS)]), "The folder of the layered settings."),
    TIME_LIMIT,
    STAGES,
    Key("escalation", Either(&[List(&Keys(RUNG)), Keys(ESCALATION)]), "Who is told of a break, and when."),
    Key("bisect", Either(&[FLAG, Keys(BISECT)]), "Whether the server searches for the commit that broke a stage."),
    Key("include", TEXTS, "Fragments with more stages, as paths or globs from the top of the repository."),
    TEMPLATES,
    Key("libraries", Map(&Keys(LIBRARY)), "Templates from other repositories, which `pipeline vendor` copies."),
    Key("recipes", Map(&Keys(RECIPE)), "Parts of topologies, which `pipeline vendor` copies."),
];

pub const FRAGMENT: &[Key] = &[ENV, TEMPLATES, STAGES];
pub const LIBRARY_FILE: &[Key] = &[TEMPLATES];

pub const SOURCE: &[Key] = &[
    Key("git", TEXT, "A URL, or a path on the server."),
    Key(
        "branches",
        TEXTS,
        "Names and patterns of the branches to build; a leading `!` excludes. By default the default branch.",
    ),
    Key("tags", TEXTS, "Names and patterns of the tags to build."),
    Key("pull_requests", FLAG, "Whether pull requests are built."),
    Key("paths", TEXTS, "Only a push that changes one of these is built."),
    Key("ignore_paths", TEXTS, "A push that changes only these is not built."),
    Key("cancel_older", FLAG, "Whether a push cancels the open runs of its branch."),
    Key("poll", TEXT, "The time between two looks at the repository, or `never`."),
];

pub const TRIGGER: &[Key] = &[
    Key("cron", TEXT, "A schedule, as in a crontab."),
    Key("timezone", TEXT, "The schedule's zone, such as `Europe/London`. By default UTC."),
    Key("params", VARIABLES, "Parameters for the scheduled runs."),
    Key("upstream", TEXTS, "Pipelines whose passed runs feed this one."),
    Key("breaks", TEXTS, "Pipelines whose ladders may trigger this one."),
];

pub const SETTINGS: &[Key] = &[
    Key("path", TEXT, "The folder of the layers."),
    Key("application", TEXT, "By default the pipeline's name."),
    Key("layers", TEXTS, "Paths without their endings, in place of the usual layers."),
];

pub const BUDGET: &[Key] =
    &[Key("limit", TIME, "How long it may take."), Key("break", FLAG, "Whether going over it opens a break.")];

pub const BISECT: &[Key] = &[Key("fleets", FLAG, "Whether trials may make hosts.")];

pub const ESCALATION: &[Key] = &[
    Key("rungs", List(&Keys(RUNG)), "The ladder, from the bottom."),
    Key("hold", TIME, "How long a claim holds the ladder."),
    Key("hours", Keys(HOURS), "The working hours, outside which the ladder's clock stands still."),
];

pub const RUNG: &[Key] = &[
    Key("after", TEXT, "The time since the break opened."),
    Key(
        "notify",
        List(&Either(&[TEXT, VARIABLES])),
        "`culprits`, `owner`, an address, or a `chat`, `webhook` or `pagerduty`.",
    ),
    Key("stop_the_line", FLAG, "Holds the pipeline's deployments until the break closes."),
    Key("trigger", TEXTS, "Pipelines to start."),
    Key("commands", List(&Keys(REMEDY)), "Commands files to run on a topology."),
];

pub const REMEDY: &[Key] = &[
    Key("run", TEXT, "The name of a commands file."),
    Key("environment", TEXT, "Where the topology is."),
    Key("topology", TEXT, "Its name, if there are several."),
];

pub const HOURS: &[Key] = &[
    Key("days", TEXTS, "Such as `mon-fri`."),
    Key("from", TEXT, "Such as `09:00`."),
    Key("to", TEXT, "Such as `17:00`."),
    Key("timezone", TEXT, "By default UTC."),
];

const GIT: Key = Key("git", TEXT, "The repository.");
const REF: Key = Key("ref", TEXT, "A tag or a commit.");

pub const LIBRARY: &[Key] = &[GIT, REF];
pub const RECIPE: &[Key] = &[
    GIT,
    REF,
    Key("path", TEXT, "A folder, in place of a repository."),
    Key("archive", TEXT, "An archive, in place of a repository."),
];

pub const STAGE: &[Key] = &[
    Key("needs", TEXTS, "Stages that come first."),
    Key(
        "run",
        List(&Step),
        "A script for `sh -e`, or for what its `#!` line names. The first failing command fails it.",
    ),
    Key("steps", List(&Step), "In place of `run`: scripts and built-in steps, in order, in one workspace."),
    Key("env", VARIABLES, "Variables for this stage."),
    Key("runs_on", TEXTS, "Labels that the runner must offer."),
    Key("timeout", TIME, "Past it the stage fails. By default 6h."),
    Key(
        "retries",
        Whole(MAX_RETRIES),
        "How often to repeat a failed attempt. 0 also forbids repeating an errored one.",
    ),
    Key("when", Is(Shape::Choice(&["passed", "failed", "always"])), "How the stages before it must have ended."),
    Key("artifacts", Map(&TEXTS), "What it builds: each a name, and paths or globs. A leading `!` excludes."),
    Key("inputs", TEXTS, "Artifacts of earlier stages, restored where they were saved from."),
    Key("secrets", TEXTS, "Secrets that it gets, each as a variable."),
    Key("fleets", TEXTS, "Fleets that its scripts may enter."),
    Key("only", Keys(ONLY), "The refs on which it runs."),
    Key("environment", TEXT, "Where it deploys to."),
    Key("approval", Is(Shape::Choice(&["required"])), "Holds it until someone approves."),
    Key("application", TEXT, "The application whose settings it gets."),
    Key("host", TEXT, "The host whose settings it gets."),
    Key("reports", Keys(REPORTS), "The reports that it hands in."),
    TIME_LIMIT,
    Key("extends", TEXT, "The template or stage that it is laid over."),
    Key("with", VARIABLES, "Values for the template's parameters."),
    Key("matrix", Form::Matrix, "Axes with their values. The stage runs once for each combination."),
    Key(
        "reuse",
        Either(&[FLAG, Keys(REUSE)]),
        "Passes it with an earlier result while nothing that it reads has changed.",
    ),
    Key("cache", List(&Keys(CACHE)), "Folders to keep from one run to the next."),
    Key("image", Either(&[TEXT, Keys(IMAGE)]), "The container that its steps run in."),
    Key("services", Map(&Either(&[TEXT, Keys(SERVICE)])), "Containers beside that one, by host name."),
];

/// What a template has beyond a stage.
pub const TEMPLATE: &[Key] = &[Key("params", VARIABLES, "For a template: its parameters, with their defaults.")];

pub const STEP: &[Key] = &[
    Key("run", TEXT, "A script for `sh -e`, or for what its `#!` line names."),
    Key("name", TEXT, "Its title in the log."),
    Key("env", VARIABLES, "Variables for this step."),
];

pub const ONLY: &[Key] = &[
    Key("branches", TEXTS, "Names and patterns. A leading `!` excludes."),
    Key("tags", TEXTS, "Names and patterns. A leading `!` excludes."),
];

pub const REPORTS: &[Key] =
    &[Key("junit", TEXTS, "JUnit XML files."), Key("access_log", TEXTS, "A web server's access logs.")];

pub const MATRIX: &[Key] = &[
    Key("exclude", List(&VARIABLES), "Combinations to leave out."),
    Key("max_parallel", Is(Shape::Number(u32::MAX)), "How many cells run at once."),
    Key("fail_fast", FLAG, "Whether a failed cell cancels the others."),
];

pub const REUSE: &[Key] = &[Key("paths", TEXTS, "The sources that it reads.")];

pub const CACHE: &[Key] =
    &[Key("paths", TEXTS, "What is kept."), Key("key", TEXTS, "The files whose content chooses the cache.")];

pub const IMAGE: &[Key] = &[
    Key("name", TEXT, "Such as `debian:12`."),
    Key("cpus", TEXT, "Such as `2` or `0.5`."),
    Key("memory", TEXT, "Such as `512MiB`."),
    Key("pull", Is(Shape::Choice(&["missing", "always"])), "When the image is pulled."),
    Key("username", TEXT, "For a private registry."),
    Key("password", TEXT, "A secret, as `${secret:NAME}`."),
    Key("root", FLAG, "Runs the steps as root."),
];

/// All but `root`.
pub const SERVICE_IMAGE: &[Key] = IMAGE.split_at(IMAGE.len() - 1).0;

pub const SERVICE: &[Key] = &[
    Key("image", Either(&[TEXT, Keys(SERVICE_IMAGE)]), "What it runs."),
    Key("env", VARIABLES, "Its variables."),
    Key("command", TEXTS, "In place of the image's own."),
    Key("health", TEXT, "A command that passes once it is ready."),
    Key("wait", TIME, "How long it may take to be ready."),
];
