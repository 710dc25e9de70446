//! Every key of the language, with its form and its meaning.
//!
//! Each key is declared once. `keys!` makes a list for the JSON Schema and an enum for the readers, so a reader cannot
//! ask for a key that the schema lacks. The compiler warns of a key that no reader asks for.

use self::Form::{Either, Is, Keys, List, Map, Stage, Step, Whole};
use crate::definition::TriggerEvent;
use crate::definition::built_in::Shape;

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
    /// The keys of a stage that are among [`DEFAULTS`].
    Defaults,
    /// A script, or a mapping with [`STEP`] and the built-in steps.
    Step,
    Matrix,
}

pub struct Key(pub &'static str, pub Form, pub &'static str);

/// What a reader asks a mapping for.
pub trait KeyName: Copy {
    fn name(self) -> &'static str;
}

/// The arguments of built-in steps are read by their [`Shape`], which has their names.
impl KeyName for &'static str {
    fn name(self) -> &'static str {
        self
    }
}

/// The enum of one mapping's keys.
pub trait MappingKey: KeyName {
    const ALL: &[Key];
}

macro_rules! keys {
    ($list:ident, $enum:ident => $($variant:ident: $key:expr,)*) => {
        pub const $list: &[Key] = &[$($key),*];

        #[derive(Clone, Copy)]
        pub enum $enum {
            $($variant),*
        }

        impl KeyName for $enum {
            fn name(self) -> &'static str {
                Self::ALL[self as usize].0
            }
        }

        impl MappingKey for $enum {
            const ALL: &[Key] = $list;
        }
    };
}

pub fn names<'a>(keys: impl IntoIterator<Item = &'a Key>) -> Vec<&'static str> {
    keys.into_iter().map(|key| key.0).collect()
}

pub const MAX_RETRIES: u32 = 100;

const TEXT: Form = Is(Shape::Text);
const FLAG: Form = Is(Shape::Flag);
const TIME: Form = Is(Shape::Duration);
const TEXTS: Form = List(&TEXT);
const VARIABLES: Form = Map(&TEXT);
const ENV_VALUES: Form = Map(&Either(&[TEXT, Keys(ENV_VALUE)]));
const WHEN: Form = Is(Shape::Choice(&["passed", "failed", "always"]));
const CONDITIONS: Form = List(&Keys(CONDITION));
const CONTAINER: Form = Either(&[TEXT, Keys(IMAGE)]);

const STAGES: Key = Key("stages", Map(&Stage), "The stages, by name.");
const TEMPLATES: Key = Key("templates", Map(&Stage), "What stages can extend, by name.");
const ENV: Key = Key("env", ENV_VALUES, "Variables for every stage of this file.");
const TIME_LIMIT: Key =
    Key("budget", Either(&[TIME, Keys(BUDGET)]), "The build time limit. It warns, and stops nothing.");

keys! { PIPELINE, PipelineKey =>
    Name: Key("name", TEXT, "By default the file's stem, or for `.pipeline.yml` the name of its folder."),
    Group: Key("group", TEXT, "Its heading on the dashboard."),
    Source: Key("source", Either(&[TEXT, Keys(SOURCE)]), "The git repository that is built."),
    Repositories: Key("repositories", Map(&Keys(REPOSITORY)), "Further sources, by name. They are pinned with the run."),
    Defaults: Key("defaults", Form::Defaults, "Keys for every stage that does not set them."),
    Triggers: Key("triggers", List(&Keys(TRIGGER)), "What starts a run besides a push."),
    Params: Key("params", VARIABLES, "Variables that a trigger may set, with their defaults."),
    Env: ENV,
    Settings: Key("settings", Either(&[TEXT, Keys(SETTINGS)]), "The folder of the layered settings."),
    Budget: TIME_LIMIT,
    Stages: STAGES,
    Escalation: Key("escalation", Either(&[List(&Keys(RUNG)), Keys(ESCALATION)]), "Who is told of a break, and when."),
    Bisect: Key(
        "bisect",
        Either(&[FLAG, Keys(BISECT)]),
        "Whether the server searches for the commit that broke a stage.",
    ),
    Include: Key("include", TEXTS, "Fragments with more stages, as paths or globs from the top of the repository."),
    Templates: TEMPLATES,
    Libraries: Key(
        "libraries",
        Map(&Keys(LIBRARY)),
        "Templates from other repositories, which `pipeline vendor` copies.",
    ),
    Recipes: Key("recipes", Map(&Keys(RECIPE)), "Parts of topologies, which `pipeline vendor` copies."),
}

pub const FRAGMENT: &[Key] = &[ENV, TEMPLATES, STAGES];
pub const LIBRARY_FILE: &[Key] = &[TEMPLATES];

keys! { SOURCE, SourceKey =>
    Git: Key("git", TEXT, "A URL, or a path on the server."),
    Branches: Key(
        "branches",
        TEXTS,
        "Names and patterns of the branches to build; a leading `!` excludes. By default the default branch.",
    ),
    Tags: Key("tags", TEXTS, "Names and patterns of the tags to build."),
    PullRequests: Key(
        "pull_requests",
        Either(&[FLAG, Is(Shape::Choice(&["merge"]))]),
        "Whether pull requests and merge queues are built. With `merge`, a pull request is built as it would be merged.",
    ),
    Paths: Key("paths", TEXTS, "Only a push that changes one of these is built."),
    IgnorePaths: Key("ignore_paths", TEXTS, "A push that changes only these is not built."),
    CancelOlder: Key("cancel_older", FLAG, "Whether a push cancels the open runs of its branch."),
    Poll: Key("poll", TEXT, "The time between two looks at the repository, or `never`."),
}

keys! { REPOSITORY, RepositoryKey =>
    Git: Key("git", TEXT, "A URL, or a path on the server."),
    Ref: Key("ref", TEXT, "A branch, a tag or a commit. By default the default branch."),
    Path: Key("path", TEXT, "Its folder in the workspace. By default its name."),
    Token: Key("token", TEXT, "For a private repository on another host: a secret, as `${secret:NAME}`."),
}

keys! { ENV_VALUE, EnvValueKey =>
    Expand: Key("expand", TEXT, "Text in which `${NAME}` stands for another variable."),
}

keys! { TRIGGER, TriggerKey =>
    Cron: Key("cron", TEXT, "A schedule, as in a crontab."),
    Timezone: Key("timezone", TEXT, "The schedule's zone, such as `Europe/London`. By default UTC."),
    Params: Key("params", VARIABLES, "Parameters for the scheduled runs."),
    Upstream: Key("upstream", TEXTS, "Pipelines whose passed runs feed this one."),
    Breaks: Key("breaks", TEXTS, "Pipelines whose ladders may trigger this one."),
}

keys! { SETTINGS, SettingsKey =>
    Path: Key("path", TEXT, "The folder of the layers."),
    Application: Key("application", TEXT, "By default the pipeline's name."),
    Layers: Key("layers", TEXTS, "Paths without their endings, in place of the usual layers."),
}

keys! { BUDGET, BudgetKey =>
    Limit: Key("limit", TIME, "How long it may take."),
    Break: Key("break", FLAG, "Whether going over it opens a break."),
}

keys! { BISECT, BisectKey =>
    Fleets: Key("fleets", FLAG, "Whether trials may make hosts."),
}

keys! { ESCALATION, EscalationKey =>
    Rungs: Key("rungs", List(&Keys(RUNG)), "The ladder, from the bottom."),
    Hold: Key("hold", TIME, "How long a claim holds the ladder."),
    Hours: Key("hours", Keys(HOURS), "The working hours, outside which the ladder's clock stands still."),
}

keys! { RUNG, RungKey =>
    After: Key("after", TEXT, "The time since the break opened."),
    Notify: Key(
        "notify",
        List(&Either(&[TEXT, VARIABLES])),
        "`culprits`, `owner`, an address, or a `chat`, `teams`, `discord`, `webhook` or `pagerduty`.",
    ),
    StopTheLine: Key("stop_the_line", FLAG, "Holds the pipeline's deployments until the break closes."),
    Trigger: Key("trigger", TEXTS, "Pipelines to start."),
    Commands: Key("commands", List(&Keys(REMEDY)), "Commands files to run on a topology."),
}

keys! { REMEDY, RemedyKey =>
    Run: Key("run", TEXT, "The name of a commands file."),
    Environment: Key("environment", TEXT, "Where the topology is."),
    Topology: Key("topology", TEXT, "Its name, if there are several."),
}

keys! { HOURS, HoursKey =>
    Days: Key("days", TEXTS, "Such as `mon-fri`."),
    From: Key("from", TEXT, "Such as `09:00`."),
    To: Key("to", TEXT, "Such as `17:00`."),
    Timezone: Key("timezone", TEXT, "By default UTC."),
}

const GIT: Key = Key("git", TEXT, "The repository.");
const REF: Key = Key("ref", TEXT, "A tag or a commit.");

pub const LIBRARY: &[Key] = &[GIT, REF];
keys! { RECIPE, RecipeKey =>
    Git: GIT,
    Ref: REF,
    Path: Key("path", TEXT, "A folder, in place of a repository."),
    Archive: Key("archive", TEXT, "An archive, in place of a repository."),
}

keys! { STAGE, StageKey =>
    Needs: Key("needs", List(&Either(&[TEXT, Keys(NEED)])), "Stages that come first."),
    Run: Key(
        "run",
        List(&Step),
        "A script for the stage's `shell`, or for what its `#!` line names. The first failing command fails it.",
    ),
    Steps: Key("steps", List(&Step), "In place of `run`: scripts and built-in steps, in order, in one workspace."),
    Env: Key("env", ENV_VALUES, "Variables for this stage."),
    RunsOn: Key("runs_on", TEXTS, "Labels that the runner must offer."),
    Timeout: Key("timeout", TIME, "Past it the stage fails. By default 6h."),
    Retries: Key(
        "retries",
        Whole(MAX_RETRIES),
        "How often to repeat a failed attempt. 0 also forbids repeating an errored one.",
    ),
    When: Key("when", WHEN, "How the stages before it must have ended."),
    Shell: Key("shell", TEXT, "What runs its scripts, such as `bash` or `python3`. By default `sh -e`."),
    Dir: Key("dir", TEXT, "The folder in which its steps start."),
    AllowFailure: Key("allow_failure", FLAG, "Makes its failure a warning: the run goes on, and no break opens."),
    Manual: Key("manual", FLAG, "It runs only when someone starts it, and the run does not wait for it."),
    Lock: Key("lock", TEXT, "Of the pipeline's stages with this lock, one runs at a time."),
    Artifacts: Key(
        "artifacts",
        Map(&Either(&[TEXTS, Keys(ARTIFACT)])),
        "What it builds: each a name, and paths or globs. A leading `!` excludes.",
    ),
    Inputs: Key("inputs", TEXTS, "Artifacts of earlier stages, restored where they were saved from."),
    Secrets: Key(
        "secrets",
        Either(&[TEXTS, Map(&Either(&[TEXT, Keys(SECRET)]))]),
        "Secrets that it gets, each as a variable. A mapping gives the variables other names.",
    ),
    Fleets: Key("fleets", TEXTS, "Fleets that its scripts may enter."),
    Only: Key("only", CONDITIONS, "It runs only if one of these conditions holds."),
    Except: Key("except", CONDITIONS, "It is skipped if one of these conditions holds."),
    Environment: Key("environment", TEXT, "Where it deploys to."),
    Approval: Key("approval", Is(Shape::Choice(&["required"])), "Holds it until someone approves."),
    Application: Key("application", TEXT, "The application whose settings it gets."),
    Host: Key("host", TEXT, "The host whose settings it gets."),
    Reports: Key("reports", Keys(REPORTS), "The reports that it uploads."),
    Budget: TIME_LIMIT,
    Extends: Key("extends", TEXT, "The template or stage that it is laid over."),
    With: Key("with", VARIABLES, "Values for the template's parameters."),
    Matrix: Key("matrix", Form::Matrix, "Axes with their values. The stage runs once for each combination."),
    Shards: Key("shards", Is(Shape::Number(256)), "Runs the stage so many times, each with its own `PIPELINE_SHARD`."),
    Reuse: Key(
        "reuse",
        Either(&[FLAG, Keys(REUSE)]),
        "Passes it with an earlier result while nothing that it reads has changed.",
    ),
    Checkout: Key("checkout", Either(&[FLAG, Keys(CHECKOUT)]), "What it gets of the source. `false` means nothing."),
    Cache: Key("cache", List(&Keys(CACHE)), "Folders to keep from one run to the next."),
    Image: Key("image", CONTAINER, "The container that its steps run in."),
    Services: Key("services", Map(&Either(&[TEXT, Keys(SERVICE)])), "Containers beside that one, by host name."),
}

// What a template has beyond a stage.
keys! { TEMPLATE, TemplateKey =>
    Params: Key("params", VARIABLES, "For a template: its parameters, with their defaults."),
}

/// The keys that `defaults` can have.
pub const DEFAULTS: &[StageKey] = &[
    StageKey::Image,
    StageKey::Services,
    StageKey::Shell,
    StageKey::Dir,
    StageKey::Timeout,
    StageKey::Retries,
    StageKey::RunsOn,
    StageKey::Checkout,
    StageKey::Cache,
    StageKey::Secrets,
    StageKey::Only,
    StageKey::Except,
    StageKey::AllowFailure,
    StageKey::Lock,
    StageKey::Budget,
];

keys! { NEED, NeedKey =>
    Stage: Key("stage", TEXT, "The stage that comes first."),
    Optional: Key("optional", FLAG, "Whether this stage goes on if a condition has skipped that one."),
}

keys! { STEP, StepKey =>
    Run: Key("run", TEXT, "A script for the step's `shell`, or for what its `#!` line names."),
    Name: Key("name", TEXT, "Its title in the log."),
    Env: Key("env", ENV_VALUES, "Variables for this step."),
    When: Key("when", WHEN, "How the steps before it must have ended."),
    Shell: Key("shell", TEXT, "In place of the stage's."),
    Dir: Key("dir", TEXT, "In place of the stage's."),
    Image: Key("image", CONTAINER, "A container for this step alone, with the same workspace."),
    Timeout: Key("timeout", TIME, "Past it the step fails."),
}

keys! { CONDITION, ConditionKey =>
    Branches: Key("branches", TEXTS, "Names and patterns. A leading `!` excludes."),
    Tags: Key("tags", TEXTS, "Names and patterns. With `branches`, one of the two must match."),
    Events: Key("events", List(&Is(Shape::Choice(&TriggerEvent::NAMES))), "What started the run."),
    Paths: Key("paths", TEXTS, "One of these has changed since the stage last passed, or in the pull request."),
    Variables: Key("variables", Map(&TEXTS), "Each variable has one of these values, or matches one of these patterns."),
}

keys! { ARTIFACT, ArtifactKey =>
    Paths: Key("paths", TEXTS, "Paths and globs."),
    Exclude: Key("exclude", TEXTS, "What to leave out of those."),
    When: Key("when", WHEN, "How the steps must have ended. By default `passed`."),
    Optional: Key("optional", FLAG, "Whether the stage passes if a path matches nothing."),
    Keep: Key("keep", TIME, "How long it is kept. By default as long as its run."),
}

keys! { SECRET, SecretKey =>
    From: Key("from", TEXT, "The secret's name. By default the variable's."),
    File: Key("file", FLAG, "The variable is the path of a file that holds the secret."),
}

keys! { REPORTS, ReportsKey =>
    Junit: Key("junit", TEXTS, "JUnit XML files."),
    AccessLog: Key("access_log", TEXTS, "A web server's access logs."),
}

keys! { MATRIX, MatrixKey =>
    Exclude: Key("exclude", List(&VARIABLES), "Combinations to leave out."),
    Include: Key("include", List(&VARIABLES), "Further cells, or further variables for some cells."),
    MaxParallel: Key("max_parallel", Is(Shape::Number(u32::MAX)), "How many cells run at once."),
    FailFast: Key("fail_fast", FLAG, "Whether a failed cell cancels the others."),
}

keys! { REUSE, ReuseKey =>
    Paths: Key("paths", TEXTS, "The sources that it reads."),
}

keys! { CHECKOUT, CheckoutKey =>
    Paths: Key("paths", TEXTS, "Only these are checked out. A leading `!` excludes."),
    Submodules: Key("submodules", FLAG, "Whether submodules are checked out. By default they are."),
    Lfs: Key("lfs", FLAG, "Whether Git LFS files are fetched, through the server."),
}

keys! { CACHE, CacheKey =>
    Paths: Key("paths", TEXTS, "What is kept."),
    Key: Key("key", TEXTS, "The files whose content chooses the cache, and values as `${NAME}`."),
    Fallback: Key("fallback", FLAG, "Whether a changed key starts from the nearest cache of the same paths."),
}

keys! { IMAGE, ImageKey =>
    Name: Key("name", TEXT, "Such as `debian:12`."),
    Cpus: Key("cpus", TEXT, "Such as `2` or `0.5`."),
    Memory: Key("memory", TEXT, "Such as `512MiB`."),
    Pull: Key("pull", Is(Shape::Choice(&["missing", "always"])), "When the image is pulled."),
    Username: Key("username", TEXT, "For a private registry."),
    Password: Key("password", TEXT, "A secret, as `${secret:NAME}`."),
    Root: Key("root", FLAG, "Runs the steps as root."),
}

/// All but `root`.
pub const SERVICE_IMAGE: &[Key] = IMAGE.split_at(IMAGE.len() - 1).0;

keys! { SERVICE, ServiceKey =>
    Image: Key("image", Either(&[TEXT, Keys(SERVICE_IMAGE)]), "What it runs."),
    Env: Key("env", VARIABLES, "Its variables."),
    Command: Key("command", TEXTS, "In place of the image's own."),
    Health: Key("health", TEXT, "A command that passes once it is ready."),
    Wait: Key("wait", TIME, "How long it may take to be ready."),
}
