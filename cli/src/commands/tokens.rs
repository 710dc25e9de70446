//! `token`.

use pipeline_core::access::Rights;
use pipeline_core::api::{self, CreateToken, NewToken, Tokens};
use pipeline_core::text::wording::{listed, suggest};

use super::status::show;
use crate::arguments::{Grant, Token};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::say_table;

pub fn rights(Grant { role, pipelines }: Grant) -> Rights {
    match pipelines.is_empty() {
        true => Rights::everywhere(role),
        false => {
            Rights { pipelines: pipelines.into_iter().map(|pipeline| (pipeline, role)).collect(), ..Rights::default() }
        }
    }
}

pub async fn run(command: Token) -> Result {
    let client = Client::from_environment()?;
    match command {
        Token::Create { name, grant, labels, expires } => {
            let rights = Rights { labels: (!labels.is_empty()).then(|| labels.into_iter().collect()), ..rights(grant) };
            let new: NewToken = client.post("/tokens", &CreateToken { name, rights, expires_in: expires }).await?;
            say!("{}", new.token.expose());
            Ok(())
        }
        Token::List(format) => show(client.get("/tokens").await?, format, |Tokens { tokens, .. }| {
            let row = |token: api::Token| {
                let expires = token.expires_at.map_or("never".into(), |end| end.to_the_minute());
                [token.id.to_string(), token.name, token.rights.to_string(), expires, token.created_by]
            };
            say_table(["ID", "NAME", "RIGHTS", "EXPIRES", "MADE BY"], tokens.into_iter().map(row));
        }),
        Token::Revoke { token } => revoke(&client, &token).await,
    }
}

async fn revoke(client: &Client, wanted: &str) -> Result {
    let Tokens { tokens, .. } = client.get("/tokens").await?;
    let by_id = tokens.iter().find(|token| token.id.to_string() == wanted);
    let matches: Vec<_> =
        by_id.map_or_else(|| tokens.iter().filter(|token| token.name == wanted).collect(), |token| vec![token]);
    match matches[..] {
        [token] => {
            let revoked: api::Token = client.delete(&format!("/tokens/{}", token.id)).await?;
            say!("Revoked `{}` ({})", revoked.name, revoked.rights);
            Ok(())
        }
        [] => {
            let help = suggest(wanted, "tokens", tokens.iter().map(|token| token.name.as_str()));
            Err(Failure::new(format!("no token has that name or id; {help}")))
        }
        _ => {
            let ids = listed(matches.iter().map(|token| token.id.to_string()));
            Err(Failure::new(format!("several tokens are named `{wanted}`; give one of the ids {ids}")))
        }
    }
}
