//! The public API.

mod access;
mod artifacts;
mod breaks;
mod environments;
mod fleets;
mod logs;
mod operations;
mod overview;
mod pipelines;
mod runs;
mod secrets;
mod test_results;
mod topologies;
mod triggers;
mod users;

use std::time::Duration;

use pipeline_core::access::Role::{Admin, Operator, Viewer};

use super::access::Access::{Person, Pipeline, Public, Server, Wall};
use super::table::{Documented, Table};

/// How long a request that waits for news is held. Proxies often cut idle requests at a minute.
const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(20);

pub fn add_routes(table: &mut Table) {
    table.under(pipeline_core::api::PREFIX, |table| {
        of_server(Documented { table, within: "" });
        of_pipeline(Documented { table, within: "/pipelines/{pipeline}" });
        of_run(Documented { table, within: "/pipelines/{pipeline}/runs/{number}" });
        of_environment(Documented { table, within: "/environments/{environment}" });
    });
}

fn of_server(mut table: Documented<'_>) {
    table.get("/pipelines", Person, pipelines::list, "List the pipelines, each with its last run");
    table.post("/pipelines", Server(Admin), pipelines::add, "Add a pipeline, or replace one");
    table.get("/provenance-key", Person, artifacts::public_key, "Get the key that checks statements");
    table.get("/environments", Person, environments::list, "List the environments");
    table.get("/breaks", Person, breaks::list, "List the breaks");
    table.get("/breaks/{id}", Person, breaks::show, "Show a break");
    table.post("/breaks/{id}/claim", Person, breaks::claim, "Claim a break");
    table.post("/breaks/{id}/release", Person, breaks::release, "Give a claim up");
    table.post("/breaks/{id}/override", Person, breaks::override_stop, "Let a run past a stopped line");
    table.get("/fleets", Person, fleets::list, "List the fleets");
    table.get("/runners", Server(Viewer), overview::runners, "List the runners");
    table.post("/runners/{id}/{action}", Server(Admin), overview::change_runner, "Drain, resume or remove a runner");
    table.get("/radiator", Wall, overview::radiator, "Show every pipeline as red or green");
    table.get("/queue", Person, overview::queue, "Show what runs and what waits");
    table.get("/demand", Server(Viewer), overview::demand, "Count what waits, by labels");
    table.get("/insights", Person, overview::insights, "Show the figures of all pipelines");
    table.get("/commits/{commit}/stream", Person, overview::commit_stream, "Trace a commit to its environments");
    table.post("/secret-key/rotate", Server(Admin), secrets::rotate_key, "Encrypt all secrets under a new key");
    table.post("/prune", Server(Admin), operations::prune, "Apply retention now, or show what it would remove");
    table.get("/openapi.json", Public, operations::openapi, "Get this document");
    table.get("/schema.json", Public, operations::schema, "Get the JSON Schema of a pipeline file");
    table.post("/login", Public, access::login, "Log in with a password");
    table.post("/logout", Person, access::logout, "End this login");
    table.get("/whoami", Person, access::whoami, "Show the caller's name and roles");
    table.put("/password", Person, users::change_own_password, "Change one's own password");
    table.get("/users", Server(Admin), users::list, "List the users");
    table.post("/users", Server(Admin), users::add, "Add a user");
    table.delete("/users/{name}", Server(Admin), users::remove, "Remove a user");
    table.post("/users/{name}/grants", Server(Admin), users::grant, "Give or take a role");
    table.put("/users/{name}/password", Server(Admin), users::set_password, "Set a user's password");
    table.get("/audit", Server(Admin), access::audit, "Show who did what");
    table.get("/tokens", Server(Admin), access::tokens, "List the tokens");
    table.post("/tokens", Server(Admin), access::create_token, "Make a token");
    table.delete("/tokens/{id}", Server(Admin), access::revoke_token, "Revoke a token");
}

fn of_pipeline(mut table: Documented<'_>) {
    table.get("", Pipeline(Viewer), pipelines::show, "Show a pipeline");
    table.delete("", Server(Admin), pipelines::remove, "Remove a pipeline with its runs and secrets");
    table.post("/pause", Pipeline(Operator), pipelines::pause, "Stop its triggers");
    table.post("/resume", Pipeline(Operator), pipelines::resume, "Let it take triggers again");
    table.post("/hook", Pipeline(Admin), triggers::hook, "Get or change its hook secret");
    table.get("/deliveries", Pipeline(Viewer), triggers::deliveries, "List its webhook deliveries");
    // The server calls the address that this gives it, so a role on one pipeline is not enough.
    table.put("/forge", Server(Admin), triggers::set_forge, "Set where its commit statuses go");
    table.post("/forge/check", Server(Admin), triggers::check_forge, "Check its forge's token, and set up the webhook");
    table.delete("/forge", Server(Admin), triggers::remove_forge, "Stop its commit statuses");
    table.get("/runs", Pipeline(Viewer), runs::list, "List its runs");
    table.post("/runs", Pipeline(Operator), runs::trigger, "Start a run");
    table.get(
        "/topologies/{environment}/{name}/state",
        Pipeline(Viewer),
        topologies::state,
        "Get what `topology plan` reads; its form may change",
    );
    table.post(
        "/topologies/{environment}/{name}/commands",
        Pipeline(Operator),
        topologies::run_commands,
        "Run commands on a topology",
    );
    table.get("/notifications", Pipeline(Viewer), breaks::notifications, "List the messages about its breaks");
    table.post("/notifications/test", Pipeline(Admin), breaks::test_channels, "Send a test message");
    table.post("/notifications/key", Pipeline(Admin), breaks::signing_key, "Get the key that signs its posts");
    table.get("/tests", Pipeline(Viewer), test_results::troubled, "List flaky and quarantined tests");
    table.post("/quarantine", Pipeline(Operator), test_results::quarantine, "Quarantine a test, or end that");
    table.post("/fleets/{id}/destroy", Pipeline(Operator), fleets::destroy, "Start a run that destroys a fleet");
    table.post("/fleets/{id}/access", Pipeline(Admin), fleets::access, "Get a fleet with its private key");
    table.delete("/fleets/{id}", Pipeline(Admin), fleets::forget, "Drop a fleet's record, and leave its hosts");
    table.get("/share", Pipeline(Viewer), overview::share, "Show its priority and concurrency");
    // It is taken from the other pipelines, so a role on one is not enough.
    table.put("/share", Server(Admin), overview::set_share, "Set its priority and concurrency");
    table.get("/retention", Pipeline(Viewer), operations::retention, "Show how long its logs and artifacts are kept");
    table.put("/retention", Server(Admin), operations::set_retention, "Give it a retention policy of its own");
    table.delete("/retention", Server(Admin), operations::reset_retention, "Let it follow the server's policy");
    table.get("/insights", Pipeline(Viewer), overview::insights, "Show its figures");
    table.get("/secrets", Pipeline(Admin), secrets::list, "List its secrets");
    table.put("/secrets/{name}", Pipeline(Admin), secrets::set, "Set a pipeline's secret");
    table.delete("/secrets/{name}", Pipeline(Admin), secrets::remove, "Remove a pipeline's secret");
}

fn of_run(mut table: Documented<'_>) {
    table.post("/approve", Pipeline(Operator), runs::approve, "Let a stage through its gate");
    table.get("", Pipeline(Viewer), runs::show, "Show a run, or wait for it to change");
    table.post("/cancel", Pipeline(Operator), runs::cancel, "Cancel a run");
    table.post("/stages/{name}/retry", Pipeline(Operator), runs::retry, "Run a stage again");
    table.post("/stages/{name}/start", Pipeline(Operator), runs::start, "Start a manual stage");
    table.get("/stages/{name}/log", Pipeline(Viewer), logs::show, "Read or follow a log");
    table.get("/artifacts/{name}", Pipeline(Viewer), artifacts::download, "Download an artifact");
    table.get("/artifacts/{name}/files", Pipeline(Viewer), artifacts::files, "List an artifact's files");
    table.get("/artifacts/{name}/trace", Pipeline(Viewer), artifacts::trace, "Trace an artifact");
    table.get(
        "/artifacts/{name}/provenance",
        Pipeline(Viewer),
        artifacts::statement,
        "Get an artifact's signed statement",
    );
    table.get("/stages/{name}/reports", Pipeline(Viewer), runs::reports, "Get the reports of built-in steps");
    table.post("/reject", Pipeline(Operator), runs::reject, "Turn a stage away at its gate");
    table.get("/stages/{name}/review", Pipeline(Viewer), runs::review, "Show what an approval would let out");
    table.get("/stages/{name}/settings", Pipeline(Viewer), runs::settings, "Explain a stage's settings");
    table.get("/stages/{name}/tests", Pipeline(Viewer), test_results::of_stage, "List a stage's test results");
    table.get("/stream", Pipeline(Viewer), overview::run_stream, "Trace a run back to its commits");
    table.post("/pin", Pipeline(Operator), runs::pin, "Keep a run from expiring");
    table.post("/unpin", Pipeline(Operator), runs::unpin, "Let a run expire again");
}

/// Who may see, freeze and roll back depends on the pipelines that deploy there.
fn of_environment(mut table: Documented<'_>) {
    table.get("", Person, environments::show, "Show an environment and its history");
    table.put("", Server(Admin), environments::set, "Make or change an environment");
    table.delete("", Server(Admin), environments::remove, "Remove an environment");
    table.post("/freeze", Person, environments::freeze, "Hold all deployments");
    table.post("/unfreeze", Person, environments::unfreeze, "Let deployments go on");
    table.post("/rollback", Person, environments::rollback, "Deploy an earlier run again");
    table.get("/topologies", Person, topologies::list, "List its topologies");
    table.get("/secrets", Server(Admin), secrets::list, "List its secrets");
    table.put("/secrets/{name}", Server(Admin), secrets::set, "Set an environment's secret");
    table.delete("/secrets/{name}", Server(Admin), secrets::remove, "Remove an environment's secret");
}
