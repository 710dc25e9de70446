//! Logging in through OpenID Connect: the authorization code flow, with PKCE.
//!
//! All that a login under way needs follows from one secret in the browser's cookie. So the server
//! stores nothing until it has succeeded, and any server can finish what another began.

mod id_token;
mod provider;

use std::net::IpAddr;

use pipeline_core::access::Rights;
use pipeline_core::api::User;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::{listed, shortened};
use pipeline_store::LoginRecord;
use serde_json::Value;
use url::Url;

use self::id_token::Claims;
use self::provider::Provider;
use super::{ADMIN, Actor, logins, users};
use crate::clock::now;
use crate::config::{Config, Oidc};
use crate::error::{Error, Result};
use crate::services::context::Context;

pub const CALLBACK: &str = "/login/oidc/callback";

/// A login under way.
pub struct LoginAttempt(pub Secret);

impl LoginAttempt {
    fn value(&self, purpose: &str) -> String {
        Digest::of(format!("{purpose} {}", self.0.expose())).to_string()
    }

    pub fn has_state(&self, state: &str) -> bool {
        Digest::of(state) == Digest::of(self.value("state"))
    }
}

fn settings(config: &Config) -> Result<&Oidc> {
    config.oidc.as_ref().ok_or_else(|| Error::NotFound("this server has no `oidc` settings".into()))
}

/// Where to send the browser.
pub async fn begin(context: &Context, attempt: &LoginAttempt) -> Result<Url> {
    Ok(Provider::discover(context, settings(&context.config)?).await?.authorization_url(attempt))
}

/// Returns the login.
pub async fn finish(context: &Context, address: IpAddr, attempt: &LoginAttempt, code: &Secret) -> Result<Secret> {
    let settings = settings(&context.config)?;
    let claims = Provider::discover(context, settings).await?.claims(attempt, code).await?;
    let subject = format!("{} {}", settings.issuer, claims.get("sub").and_then(Value::as_str).unwrap_or_default());
    let groups = groups_in(&claims, &settings.groups_claim);
    let rights = settings.rights_of(&groups);

    let mut tx = context.store.write_alone().await?;
    let known = tx.lock_user_of(&subject).await?;
    // Gates name their approvers, so a user keeps the first name, whatever the provider says later.
    let name = known.as_ref().map_or_else(|| name_in(&claims, settings), |user| Ok(user.about.name.clone()))?;
    if let Some(user) = &known {
        tx.set_rights(user.id, &rights).await?;
    }
    let user = User { name: name.clone(), rights, oidc: true, created_at: now() };
    let refusal = if user.rights == Rights::default() {
        Some(match groups.is_empty() {
            true if has_too_many_groups(&claims, &settings.groups_claim) => format!(
                "the provider has left out the groups of `{name}`, as Entra ID does for a user with more than 200; \
                 have it send only the groups that are assigned to the application, or use app roles"
            ),
            true => format!("the provider names no groups of `{name}` in the claim `{}`", settings.groups_claim),
            false => format!(
                "none of the groups of `{name}` has a role here: {}",
                listed(groups.iter().map(|it| shortened(it)))
            ),
        })
    } else if known.is_none() && (name == ADMIN || tx.tokens().await?.iter().any(|token| token.name == name)) {
        Some(format!("a token is named `{name}`, and a gate could not tell the two apart; see `oidc.name_claim`"))
    } else if known.is_none() && !tx.add_user(&user, &"".into(), Some(&subject)).await? {
        Some(format!("another user is named `{name}`; an admin must remove that one first"))
    } else {
        None
    };
    if let Some(refusal) = refusal {
        users::anonymous(address).commit_audited(tx, "login.refused", &refusal).await?;
        return Err(Error::Forbidden(refusal));
    }
    let user = tx.lock_user_of(&subject).await?.ok_or_else(|| Error::internal("a user has just vanished"))?;
    let how = format!("through OpenID Connect ({})", user.about.rights);
    logins::open(tx, LoginRecord::User(user.id), Actor::from(user).at(address), &how, settings.login_lifetime).await
}

/// `realm_access.roles` may be one name, or a path. An address that is not verified is none.
fn claim<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    if name == "email" && claims.get("email_verified").is_some_and(|it| *it == false || *it == "false") {
        return None;
    }
    let mut path = name.split('.');
    claims
        .get(name)
        .or_else(|| path.next().and_then(|first| path.try_fold(claims.get(first)?, |within, part| within.get(part))))
}

fn has_too_many_groups(claims: &Claims, name: &str) -> bool {
    claims.get("_claim_names").is_some_and(|elsewhere| elsewhere.get(name).is_some())
        || claims.contains_key("hasgroups")
}

fn groups_in(claims: &Claims, name: &str) -> Vec<String> {
    let found = claim(claims, name).map_or(&[][..], |it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice));
    found.iter().filter_map(Value::as_str).map(String::from).collect()
}

fn name_in(claims: &Claims, settings: &Oidc) -> Result<String> {
    let wanted = settings.name_claim.as_deref().map_or(vec!["preferred_username", "email"], |name| vec![name]);
    let given = wanted.iter().find_map(|name| claim(claims, name)?.as_str());
    let missing = || {
        Error::Forbidden(format!(
            "the provider gave no verified {}; see `oidc.name_claim` and `oidc.scopes`",
            listed(&wanted)
        ))
    };
    let name = given.ok_or_else(missing)?;
    names::check_identity("a user", name)
        .map_err(|error| Error::Forbidden(format!("{}; see `oidc.name_claim`", error.problem)))?;
    Ok(name.into())
}
