//! One function for each command.

mod admin;
mod artifacts;
mod breaks;
mod config;
mod db;
mod doctor;
mod environments;
mod forge;
mod gates;
mod graph;
mod hosts;
mod init;
mod local_run;
mod login;
mod logs;
mod notify;
mod overview;
mod pipelines;
mod processes;
mod radiator;
mod reference;
mod reports;
mod runners;
mod runs;
mod secrets;
mod status;
mod steps;
mod tokens;
mod topology;
mod triggers;
mod users;
mod vendor;

use crate::arguments::Command;
use crate::failure::Result;

pub async fn run(command: Command) -> Result {
    match command {
        Command::Init(arguments) => init::run(arguments),
        Command::Doctor(arguments) => doctor::run(arguments).await,
        Command::Server(arguments) => processes::server(arguments).await,
        Command::Runner(arguments) => processes::runner(arguments).await,
        Command::Validate { files, format } => pipelines::validate(&files, format),
        Command::Run(arguments) => local_run::run(arguments).await,
        Command::Add(arguments) => pipelines::add(arguments).await,
        Command::Trigger(arguments) => runs::trigger(arguments).await,
        Command::Status { what, git_ref, format } => status::status(what.as_deref(), git_ref, format).await,
        Command::Logs(arguments) => logs::logs(arguments).await,
        Command::Artifact(command) => artifacts::run(command).await,
        Command::Graph(arguments) => graph::run(arguments),
        Command::Vendor(arguments) => vendor::run(arguments).await,
        Command::Cancel { run, force, wait } => runs::cancel(&run, force, wait).await,
        Command::Retry { run, stage, wait } => runs::retry(&run, &stage, wait).await,
        Command::Start { run, stage, wait } => runs::start_stage(&run, &stage, wait).await,
        Command::Retention(arguments) => admin::retention(arguments).await,
        Command::Pin { run } => runs::pin(&run, "pin").await,
        Command::Unpin { run } => runs::pin(&run, "unpin").await,
        Command::Review { run, stage, wait, format } => gates::review(&run, stage, wait, format).await,
        Command::Approve(decision) => gates::decide(decision, true).await,
        Command::Reject(decision) => gates::decide(decision, false).await,
        Command::Env(command) => environments::run(command).await,
        Command::Config(command) => config::run(command).await,
        Command::Db(command) => db::run(command).await,
        Command::Break(command) => breaks::run(command).await,
        Command::Tests(command) => reports::tests(command).await,
        Command::Report(command) => reports::report(command),
        Command::Notify(command) => notify::run(command).await,
        Command::Pause { name } => triggers::switch(&name, "pause").await,
        Command::Resume { name } => triggers::switch(&name, "resume").await,
        Command::Remove { name, yes } => triggers::remove(&name, yes).await,
        Command::Hook(arguments) => triggers::hook(arguments).await,
        Command::Deliveries { name, format } => triggers::deliveries(&name, format).await,
        Command::Forge(arguments) => forge::run(arguments).await,
        Command::Puppet(command) => steps::puppet(command).await,
        Command::Hosts(command) => hosts::run(command).await,
        Command::Topology(command) => topology::run(command).await,
        Command::Features(arguments) => steps::features(arguments).await,
        Command::Step { step } => steps::in_stage(&step).await,
        Command::Runners { action, format } => runners::run(action, format).await,
        Command::Queue { depth: false, format } => overview::queue(format).await,
        Command::Queue { depth: true, format } => runners::demand(format).await,
        Command::Share(arguments) => runners::share(arguments).await,
        Command::Admin(command) => admin::run(command).await,
        Command::Radiator(arguments) => radiator::run(arguments).await,
        Command::Stream { what, environment, format } => overview::stream(&what, environment, format).await,
        Command::Insights { name, days, format } => overview::insights(name, days, format).await,
        Command::Token(command) => tokens::run(command).await,
        Command::User(command) => users::run(command).await,
        Command::Secret(command) => secrets::run(command).await,
        Command::Audit { limit, before, format } => status::audit(limit, before, format).await,
        Command::Login(arguments) => login::login(arguments).await,
        Command::Logout => login::logout().await,
        Command::Schema { of, json: _ } => reference::schema(of),
        Command::Completions { shell } => reference::completions(shell),
        Command::Man { out } => reference::man(&out),
    }
}
