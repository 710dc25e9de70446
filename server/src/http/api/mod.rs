//! The public API.

mod access;
mod artifacts;
mod breaks;
mod environments;
mod fleets;
mod logs;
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

use super::table::Access::{Person, Pipeline, Public, Server, Wall};
use super::table::Table;

/// How long a request that waits for news is held. Proxies often cut idle requests at a minute.
const PATIENCE: Duration = Duration::from_secs(20);

pub fn add_routes(table: &mut Table) {
    table.under(pipeline_core::api::PREFIX, |table| {
        table.get("/pipelines", Person, pipelines::list);
        table.post("/pipelines", Server(Admin), pipelines::add);
        table.get("/pipelines/{pipeline}", Pipeline(Viewer), pipelines::show);
        table.delete("/pipelines/{pipeline}", Server(Admin), pipelines::remove);
        table.post("/pipelines/{pipeline}/pause", Pipeline(Operator), pipelines::pause);
        table.post("/pipelines/{pipeline}/resume", Pipeline(Operator), pipelines::resume);
        table.post("/pipelines/{pipeline}/hook", Pipeline(Admin), triggers::hook);
        table.get("/pipelines/{pipeline}/deliveries", Pipeline(Viewer), triggers::deliveries);
        // The server calls the address that this gives it, so a role on one pipeline is not enough.
        table.put("/pipelines/{pipeline}/forge", Server(Admin), triggers::set_forge);
        table.delete("/pipelines/{pipeline}/forge", Server(Admin), triggers::remove_forge);
        table.post("/pipelines/{pipeline}/runs/{number}/approve", Pipeline(Operator), runs::approve);
        table.get("/pipelines/{pipeline}/runs", Pipeline(Viewer), runs::list);
        table.post("/pipelines/{pipeline}/runs", Pipeline(Operator), runs::trigger);
        table.get("/pipelines/{pipeline}/runs/{number}", Pipeline(Viewer), runs::show);
        table.post("/pipelines/{pipeline}/runs/{number}/cancel", Pipeline(Operator), runs::cancel);
        table.post("/pipelines/{pipeline}/runs/{number}/stages/{name}/retry", Pipeline(Operator), runs::retry);
        table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/log", Pipeline(Viewer), logs::show);
        table.get("/pipelines/{pipeline}/runs/{number}/artifacts/{name}", Pipeline(Viewer), artifacts::download);
        table.get("/pipelines/{pipeline}/runs/{number}/artifacts/{name}/files", Pipeline(Viewer), artifacts::files);
        table.get("/pipelines/{pipeline}/runs/{number}/artifacts/{name}/trace", Pipeline(Viewer), artifacts::trace);
        table.get(
            "/pipelines/{pipeline}/runs/{number}/artifacts/{name}/provenance",
            Pipeline(Viewer),
            artifacts::statement,
        );
        table.get("/provenance-key", Person, artifacts::public_key);
        table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/reports", Pipeline(Viewer), runs::reports);
        table.post("/pipelines/{pipeline}/runs/{number}/reject", Pipeline(Operator), runs::reject);
        table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/review", Pipeline(Viewer), runs::review);
        table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/settings", Pipeline(Viewer), runs::settings);

        // Who may see, freeze and roll back depends on the pipelines that deploy there.
        table.get("/environments", Person, environments::list);
        table.get("/environments/{environment}", Person, environments::show);
        table.put("/environments/{environment}", Server(Admin), environments::set);
        table.delete("/environments/{environment}", Server(Admin), environments::remove);
        table.post("/environments/{environment}/freeze", Person, environments::freeze);
        table.post("/environments/{environment}/unfreeze", Person, environments::unfreeze);
        table.post("/environments/{environment}/rollback", Person, environments::rollback);
        table.get("/environments/{environment}/topologies", Person, topologies::list);
        table.get("/pipelines/{pipeline}/topologies/{environment}/{name}/state", Pipeline(Viewer), topologies::state);
        table.post(
            "/pipelines/{pipeline}/topologies/{environment}/{name}/commands",
            Pipeline(Operator),
            topologies::run_commands,
        );

        table.get("/breaks", Person, breaks::list);
        table.get("/breaks/{id}", Person, breaks::show);
        table.post("/breaks/{id}/claim", Person, breaks::claim);
        table.post("/breaks/{id}/release", Person, breaks::release);
        table.post("/breaks/{id}/override", Person, breaks::override_stop);
        table.get("/pipelines/{pipeline}/notifications", Pipeline(Viewer), breaks::notifications);
        table.post("/pipelines/{pipeline}/notifications/test", Pipeline(Admin), breaks::test_channels);
        table.post("/pipelines/{pipeline}/notifications/key", Pipeline(Admin), breaks::signing_key);
        table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/tests", Pipeline(Viewer), test_results::of_stage);
        table.get("/pipelines/{pipeline}/tests", Pipeline(Viewer), test_results::troubled);
        table.post("/pipelines/{pipeline}/quarantine", Pipeline(Operator), test_results::quarantine);

        table.get("/fleets", Person, fleets::list);
        table.post("/pipelines/{pipeline}/fleets/{id}/destroy", Pipeline(Operator), fleets::destroy);
        table.post("/pipelines/{pipeline}/fleets/{id}/access", Pipeline(Admin), fleets::access);
        table.delete("/pipelines/{pipeline}/fleets/{id}", Pipeline(Admin), fleets::forget);
        table.get("/runners", Server(Viewer), overview::runners);
        table.post("/runners/{id}/{action}", Server(Admin), overview::change_runner);
        table.get("/radiator", Wall, overview::radiator);
        table.get("/queue", Person, overview::queue);
        table.get("/demand", Server(Viewer), overview::demand);
        table.get("/pipelines/{pipeline}/share", Pipeline(Viewer), overview::share);
        // It is taken from the other pipelines, so a role on one is not enough.
        table.put("/pipelines/{pipeline}/share", Server(Admin), overview::set_share);
        table.get("/insights", Person, overview::insights);
        table.get("/pipelines/{pipeline}/insights", Pipeline(Viewer), overview::insights);
        table.get("/commits/{commit}/stream", Person, overview::commit_stream);
        table.get("/pipelines/{pipeline}/runs/{number}/stream", Pipeline(Viewer), overview::run_stream);

        table.get("/pipelines/{pipeline}/secrets", Pipeline(Admin), secrets::list);
        table.put("/pipelines/{pipeline}/secrets/{name}", Pipeline(Admin), secrets::set);
        table.delete("/pipelines/{pipeline}/secrets/{name}", Pipeline(Admin), secrets::remove);
        table.get("/environments/{environment}/secrets", Server(Admin), secrets::list);
        table.put("/environments/{environment}/secrets/{name}", Server(Admin), secrets::set);
        table.delete("/environments/{environment}/secrets/{name}", Server(Admin), secrets::remove);
        table.post("/secret-key/rotate", Server(Admin), secrets::rotate_key);

        table.post("/login", Public, access::login);
        table.post("/logout", Person, access::logout);
        table.get("/whoami", Person, access::whoami);
        table.put("/password", Person, users::change_own_password);
        table.get("/users", Server(Admin), users::list);
        table.post("/users", Server(Admin), users::add);
        table.delete("/users/{name}", Server(Admin), users::remove);
        table.post("/users/{name}/grants", Server(Admin), users::grant);
        table.put("/users/{name}/password", Server(Admin), users::set_password);
        table.get("/audit", Server(Admin), access::audit);
        table.get("/tokens", Server(Admin), access::tokens);
        table.post("/tokens", Server(Admin), access::create_token);
        table.delete("/tokens/{id}", Server(Admin), access::revoke_token);
    });
}
