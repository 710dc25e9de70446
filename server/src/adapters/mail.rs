//! Mail, by SMTP.

use std::time::Duration;

use lettre::message::header::{HeaderName, HeaderValue};
use lettre::message::{Mailbox, MultiPart};
use lettre::transport::smtp::authentication::Mechanism;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;

use super::delivery_error::DeliveryError;
use super::http_client::{self, HttpClient};
use crate::config::{Mail, MailOauth, Security};

/// For the whole conversation.
const TIMEOUT: Duration = Duration::from_secs(60);

pub const NO_MAIL: &str = "the server cannot send mail; give it `[mail]` in its configuration";

pub struct Content {
    pub subject: String,
    pub text: String,
    pub html: String,
}

/// Where a mail stands in its thread. Both are the same at each try, so that a repeat is seen as one.
pub struct Thread {
    pub own: String,
    pub root: Option<String>,
}

pub async fn send(
    http: &HttpClient,
    settings: &Mail,
    to: &str,
    content: Content,
    thread: Thread,
) -> Result<(), DeliveryError> {
    let from: Mailbox = settings.from.parse().map_err(DeliveryError::lasting)?;
    let address: lettre::Address = to.parse().map_err(|_| DeliveryError::lasting("that is not a mail address"))?;
    if !settings.domains.is_empty()
        && !settings.domains.iter().any(|domain| domain.eq_ignore_ascii_case(address.domain()))
    {
        return Err(DeliveryError::lasting(format!("{} is not among the server's `mail.domains`", address.domain())));
    }
    let id = |part: &str| format!("<{part}@{}>", from.email.domain());
    let subject = format!(
        "{}{}",
        if thread.root.is_some() { "Re: " } else { "" },
        content.subject.replace(char::is_control, " ")
    );
    let mut mail = Message::builder().message_id(Some(id(&thread.own))).to(address.into()).subject(subject);
    if let Some(root) = &thread.root {
        mail = mail.in_reply_to(id(root)).references(id(root));
    }
    // So that nobody's out-of-office answers it.
    let automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".into());
    let body = MultiPart::alternative_plain_html(content.text, content.html);
    let mail = mail.from(from).raw_header(automatic).multipart(body).map_err(DeliveryError::lasting)?;

    let password = match &settings.oauth {
        Some(oauth) => Some(access_token(http, oauth).await?),
        None => settings.password.clone(),
    };
    let sent = tokio::time::timeout(TIMEOUT, transport(settings, password)?.send(mail)).await;
    if let (Ok(Err(_)), Some(oauth)) = (&sent, &settings.oauth) {
        http.tokens.forget(token_key(oauth));
    }
    match sent {
        Ok(Ok(_)) => Ok(()),
        // A wrong password is mended on the server, and the mail should then still go.
        Ok(Err(error)) if error.status().is_some_and(|code| (550..=554).contains(&u16::from(code))) => {
            Err(DeliveryError::lasting(error))
        }
        Ok(Err(error)) => Err(DeliveryError::passing(error)),
        Err(_) => Err(DeliveryError::passing(format!("{} did not answer in a minute", settings.host))),
    }
}

fn token_key(oauth: &MailOauth) -> Digest {
    Digest::of(format!("{} {}", oauth.token_url, oauth.client_id))
}

/// With a refresh token as Google gives one, and otherwise for the client itself, as Microsoft 365 does.
async fn access_token(http: &HttpClient, oauth: &MailOauth) -> Result<Secret, DeliveryError> {
    let issue = async {
        let mut form = vec![("client_id", oauth.client_id.as_str()), ("client_secret", oauth.client_secret.expose())];
        form.extend(oauth.scope.as_deref().map(|scope| ("scope", scope)));
        match &oauth.refresh_token {
            Some(token) => form.extend([("grant_type", "refresh_token"), ("refresh_token", token.expose())]),
            None => form.push(("grant_type", "client_credentials")),
        }
        let request = http.get()?.post(&oauth.token_url).form(&form);
        let issued = http_client::call(request, "`mail.oauth.token_url`", oauth.client_secret.expose()).await;
        // A wrong secret is mended on the server, and the mail should then still go.
        let issued = issued.map_err(|trouble| DeliveryError { is_final: false, ..trouble })?;
        let token = issued["access_token"].as_str();
        let token = token.ok_or_else(|| DeliveryError::passing("`mail.oauth.token_url` gave no access token"))?;
        Ok((token.into(), Duration::from_secs(issued["expires_in"].as_u64().unwrap_or(0))))
    };
    http.tokens.get(token_key(oauth), issue).await
}

/// With OAuth, `password` is the access token.
fn transport(settings: &Mail, password: Option<Secret>) -> Result<AsyncSmtpTransport<Tokio1Executor>, DeliveryError> {
    let parameters = || {
        let mut parameters = TlsParameters::builder(settings.host.clone());
        if let Some(file) = &settings.ca_file {
            let pem = std::fs::read(file)
                .map_err(|error| DeliveryError::passing(format!("cannot read `mail.ca_file`: {error}")))?;
            parameters = parameters.add_root_certificate(Certificate::from_pem(&pem).map_err(DeliveryError::passing)?);
        }
        parameters.build().map_err(DeliveryError::passing)
    };
    let (tls, port) = match settings.security {
        Security::Starttls => (Tls::Required(parameters()?), 587),
        Security::Tls => (Tls::Wrapper(parameters()?), 465),
        Security::None => (Tls::None, 25),
    };
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&settings.host)
        .port(settings.port.unwrap_or(port))
        .tls(tls);
    if let (Some(user), Some(password)) = (&settings.user, &password) {
        builder = builder.credentials((user, password.expose()).into());
    }
    if settings.oauth.is_some() {
        builder = builder.authentication(vec![Mechanism::Xoauth2]);
    }
    Ok(builder.build())
}
