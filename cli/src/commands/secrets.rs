//! `secret`.

use pipeline_core::api::{self, Rotated, SecretInfo, Secrets, SetSecret};
use pipeline_core::names;
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::counted;

use super::status::show;
use crate::arguments::{Scope, Secret};
use crate::client::Client;
use crate::failure::Result;
use crate::prompt;
use crate::terminal::say_table;

fn path(scope: &Scope) -> String {
    match (&scope.pipeline, &scope.environment) {
        (Some(pipeline), _) => format!("{}/secrets", api::pipeline_path(pipeline)),
        (None, environment) => format!("/environments/{}/secrets", in_url(environment.as_deref().unwrap_or_default())),
    }
}

pub async fn run(command: Secret) -> Result {
    let client = Client::from_environment()?;
    match command {
        Secret::Set { key, scope } => {
            names::check_variable_name(&key)?;
            let set: SecretInfo =
                client.put(&format!("{}/{key}", path(&scope)), &SetSecret { value: prompt::value("Value")? }).await?;
            say!("Set {}", set.name);
        }
        Secret::List { scope, format } => {
            show(client.get(&path(&scope)).await?, format, |Secrets { secrets, .. }| {
                let row = |secret: SecretInfo| [secret.name, secret.set_at.to_the_minute(), secret.set_by];
                say_table(["NAME", "SET", "BY"], secrets.into_iter().map(row));
            })?
        }
        Secret::Remove { key, scope } => {
            let removed: SecretInfo = client.delete(&format!("{}/{}", path(&scope), in_url(&key))).await?;
            say!("Removed {}", removed.name);
        }
        Secret::RotateKey => {
            let Rotated { resealed, unreadable } = client.post("/secret-key/rotate", &()).await?;
            say!("Encrypted {} under a new key. Back up the key file again.", counted(resealed, "secret"));
            unreadable.iter().for_each(|secret| tell!("No key opens {secret}; set it again."));
        }
    }
    Ok(())
}
