//! `user`.

use pipeline_core::api::{self, ChangePassword, CreateUser, Grant, SetPassword, Users};
use pipeline_core::text::quoting::in_url;

use super::status::show;
use super::tokens::rights;
use crate::arguments::User;
use crate::client::Client;
use crate::failure::Result;
use crate::prompt;
use crate::terminal::say_table;

pub async fn run(command: User) -> Result {
    let client = Client::from_environment()?;
    let path = |name: &str, rest: &str| format!("/users/{}{rest}", in_url(name));
    let (done, user): (&str, api::User) = match command {
        User::List(format) => {
            return show(client.get("/users").await?, format, |Users { users, .. }| {
                let row = |user: api::User| {
                    [
                        user.name,
                        user.rights.to_string(),
                        if user.oidc { "oidc" } else { "password" }.into(),
                        user.created_at.to_the_minute(),
                    ]
                };
                say_table(["NAME", "RIGHTS", "LOGIN", "ADDED"], users.into_iter().map(row));
            });
        }
        User::Add { name, grant } => {
            let new = CreateUser { name, password: prompt::passwords(false)?.1, rights: rights(grant) };
            ("Added", client.post("/users", &new).await?)
        }
        User::Grant { name, grant } => (
            "Changed",
            client.post(&path(&name, "/grants"), &Grant { role: Some(grant.role), pipelines: grant.pipelines }).await?,
        ),
        User::Revoke { name, pipelines } => {
            ("Changed", client.post(&path(&name, "/grants"), &Grant { role: None, pipelines }).await?)
        }
        User::Password { name } => {
            let changed = match prompt::passwords(name.is_none())? {
                (Some(current), password) => client.put("/password", &ChangePassword { current, password }).await,
                (None, password) => {
                    client.put(&path(&name.unwrap_or_default(), "/password"), &SetPassword { password }).await
                }
            };
            ("Set the password and ended the logins of", changed?)
        }
        User::Remove { name } => ("Removed", client.delete(&path(&name, "")).await?),
    };
    say!("{done} {} ({})", user.name, user.rights);
    Ok(())
}
