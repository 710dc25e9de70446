//! Mail, by SMTP.

use std::time::Duration;

use lettre::message::header::{HeaderName, HeaderValue};
use lettre::message::{Mailbox, MultiPart};
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};

use super::delivery_error::DeliveryError;
use crate::config::{Mail, Security};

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

pub async fn send(settings: &Mail, to: &str, content: Content, thread: Thread) -> Result<(), DeliveryError> {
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

    match tokio::time::timeout(TIMEOUT, transport(settings)?.send(mail)).await {
        Ok(Ok(_)) => Ok(()),
        // A wrong password is mended on the server, and the mail should then still go.
        Ok(Err(error)) if error.status().is_some_and(|code| (550..=554).contains(&u16::from(code))) => {
            Err(DeliveryError::lasting(error))
        }
        Ok(Err(error)) => Err(DeliveryError::passing(error)),
        Err(_) => Err(DeliveryError::passing(format!("{} did not answer in a minute", settings.host))),
    }
}

fn transport(settings: &Mail) -> Result<AsyncSmtpTransport<Tokio1Executor>, DeliveryError> {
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
    if let (Some(user), Some(password)) = (&settings.user, &settings.password) {
        builder = builder.credentials((user, password.expose()).into());
    }
    Ok(builder.build())
}
