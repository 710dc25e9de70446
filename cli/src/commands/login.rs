//! `login` and `logout`.

use std::io::ErrorKind;
use std::time::Duration;

use pipeline_core::api::{Credentials, NewLogin, Whoami};
use pipeline_core::secret::Secret;
use reqwest::Method;

use crate::arguments::Login;
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::prompt;
use crate::saved_login::{self, SavedLogin};

pub async fn login(arguments: Login) -> Result {
    let url = arguments.url.map_or_else(saved_login::server_url, Ok)?;
    let token = match arguments.user {
        Some(name) => {
            let credentials = Credentials { name, password: prompt::line("Password")? };
            let anonymous = Client(saved_login::connect(&url, None)?);
            anonymous.post::<NewLogin>("/login", &credentials).await.map_err(Failure::new)?.token
        }
        None => {
            let typed = Some(prompt::line("Token")?.expose().trim().to_owned()).filter(|token| !token.is_empty());
            let missing = || Failure::new("no token was given; type it, or send it to standard input");
            Secret::from(typed.or_else(|| saved_login::variable("PIPELINE_TOKEN")).ok_or_else(missing)?)
        }
    };
    let client = Client(saved_login::connect(&url, Some(&token))?);
    let who: Whoami = client.get("/whoami").await.map_err(Failure::new)?;
    SavedLogin { url: client.0.url().into(), token }.save()?;
    say!("Logged in to {} as {} ({})", client.0.url(), who.name, who.rights);
    Ok(())
}

/// Ends a user's login on the server too, if that can be reached. A token stays good.
pub async fn logout() -> Result {
    if let Ok(Some(saved)) = SavedLogin::load()
        && let Ok(client) = saved_login::connect(&saved.url, Some(&saved.token)).map(Client)
        && let Err(error) = client.0.send(client.request(Method::POST, "/logout").timeout(Duration::from_secs(5))).await
    {
        tell!("The login is forgotten here, but the server was not told: {error}");
    }
    match std::fs::remove_file(SavedLogin::path()?) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Failure::cannot("remove the saved login")(error)),
        _ => Ok(()),
    }
}
