//! `login` and `logout`.

use std::io::{ErrorKind, IsTerminal, Read};

use console::Term;
use pipeline_core::api::Whoami;
use pipeline_core::secret::Secret;
use pipeline_core::text;

use crate::arguments::Login;
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::saved_login::{self, SavedLogin};

/// Asks without echo on a terminal, or else reads standard input, less one line ending at its end.
pub fn read_hidden(prompt: &str) -> Result<Secret> {
    const MAX_SIZE: u64 = 1 << 20;
    if std::io::stdin().is_terminal() {
        let term = Term::stderr();
        term.write_str(&format!("{prompt}: "))?;
        return Ok(term.read_secure_line()?.into());
    }
    let mut bytes = Vec::new();
    std::io::stdin().take(MAX_SIZE).read_to_end(&mut bytes)?;
    let text = text::decode(&bytes)
        .map_err(|_| Failure::new("standard input is not UTF-8 text; encode binary data as base64"))?;
    Ok(text.strip_suffix('\n').unwrap_or(&text).into())
}

pub async fn login(arguments: Login) -> Result {
    let url = arguments.url.map_or_else(saved_login::server_url, Ok)?;
    let typed = Some(read_hidden("Token")?.expose().trim().to_owned()).filter(|token| !token.is_empty());
    let missing = || Failure::new("no token was given; type it, or send it to standard input");
    let token = Secret::from(typed.or_else(|| saved_login::variable("PIPELINE_TOKEN")).ok_or_else(missing)?);

    let client = Client(saved_login::connect(&url, Some(&token))?);
    let who: Whoami = client.get("/whoami").await.map_err(Failure::new)?;
    SavedLogin { url: client.0.url().into(), token }.save()?;
    say!("Logged in to {} as {} ({})", client.0.url(), who.name, who.rights);
    Ok(())
}

pub fn logout() -> Result {
    match std::fs::remove_file(SavedLogin::path()?) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Failure::cannot("remove the saved login")(error)),
        _ => Ok(()),
    }
}
