//! EC2's query API: signing, throttling, paging and its XML.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4;
use backon::{ExponentialBuilder, Retryable};
use roxmltree::{Document, Node};

use crate::error::{Error, Result};
use crate::http;

const VERSION: &str = "2016-11-15";
const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded; charset=utf-8");
const PAGE_SIZE: usize = 100;
const MAX_TRIES: usize = 10;

/// EC2 refused these before doing anything, so any call can be sent again.
const THROTTLED: [&str; 3] = ["RequestLimitExceeded", "Throttling", "ThrottlingException"];

/// Names and values. A list is `Name.1`, `Name.2`, ….
#[derive(Default, Clone)]
pub struct Call(Vec<(String, String)>);

impl Call {
    pub fn new(action: &str) -> Self {
        Self::default().with("Action", action).with("Version", VERSION)
    }

    pub fn with(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        self.0.push((name.into(), value.to_string()));
        self
    }

    /// `name` has `#` in the place of the number.
    pub fn with_each(self, name: &str, values: impl IntoIterator<Item = impl ToString>) -> Self {
        values
            .into_iter()
            .zip(1..)
            .fold(self, |call, (value, n): (_, u32)| call.with(name.replace('#', &n.to_string()), value))
    }

    pub fn filtered(self, filters: &[(&str, &str)]) -> Self {
        self.with_each("Filter.#.Name", filters.iter().map(|it| it.0))
            .with_each("Filter.#.Value.1", filters.iter().map(|it| it.1))
    }

    fn action(&self) -> &str {
        &self.0[0].1
    }
}

#[derive(Debug)]
pub struct Fault {
    /// `None` if it is not known whether the call took effect.
    pub code: Option<String>,
    message: String,
}

impl Fault {
    pub fn is(&self, ending: &str) -> bool {
        self.code.as_ref().is_some_and(|code| code.ends_with(ending))
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault.message)
    }
}

/// An element of an answer.
#[derive(Debug, Default)]
pub struct Element {
    name: String,
    text: String,
    children: Vec<Element>,
}

impl Element {
    fn of(node: Node<'_, '_>) -> Self {
        let children = node.children().filter(Node::is_element).map(Self::of).collect();
        Self { name: node.tag_name().name().into(), text: node.text().unwrap_or_default().trim().into(), children }
    }

    /// Those at a path such as `reservationSet/item`.
    pub fn all(&self, path: &str) -> Vec<&Self> {
        path.split('/').fold(vec![self], |found, name| {
            found.iter().flat_map(|it| &it.children).filter(|it| it.name == name).collect()
        })
    }

    pub fn text(&self, path: &str) -> Option<String> {
        self.all(path).first().map(|it| it.text.clone()).filter(|text| !text.is_empty())
    }
}

pub struct Api {
    client: reqwest::Client,
    credentials: Credentials,
    region: String,
    pub endpoint: String,
}

pub fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

/// Pauses that double, with jitter, so that hosts that are made together do not call together.
pub fn backoff(first: Duration, retries: usize) -> ExponentialBuilder {
    ExponentialBuilder::new()
        .with_min_delay(first)
        .with_max_delay(Duration::from_secs(8))
        .with_max_times(retries)
        .with_jitter()
}

impl Api {
    /// Credentials come from variables alone. No file is read and no metadata address is asked.
    pub fn new(region: &str) -> Result<Self> {
        let keys = variable(&["AWS_ACCESS_KEY_ID", "WHIRR_IDENTITY"])
            .zip(variable(&["AWS_SECRET_ACCESS_KEY", "WHIRR_CREDENTIAL"]));
        let missing = || {
            Error::Refused("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; in a stage, name them in `secrets`".into())
        };
        let (id, secret) = keys.ok_or_else(missing)?;
        if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
            return Err(Error::Refused(format!("`{region}` is not a region such as `eu-west-1`")));
        }
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        Ok(Self {
            client: http::client()?,
            credentials: Credentials::new(id, secret, variable(&["AWS_SESSION_TOKEN"]), None, "environment"),
            endpoint: variable(&["AWS_ENDPOINT_URL_EC2", "AWS_ENDPOINT_URL"])
                .unwrap_or_else(|| format!("https://ec2.{region}.{domain}/")),
            region: region.into(),
        })
    }

    fn signature(&self, body: &str) -> Result<Vec<(String, String)>, Box<dyn std::error::Error>> {
        let identity = self.credentials.clone().into();
        let parameters = v4::SigningParams::builder().identity(&identity).region(&self.region).name("ec2");
        let parameters = parameters.time(SystemTime::now()).settings(SigningSettings::default()).build()?;
        let request =
            SignableRequest::new("POST", &self.endpoint, [FORM].into_iter(), SignableBody::Bytes(body.as_bytes()))?;
        Ok(sign(request, &parameters.into())?
            .output()
            .headers()
            .map(|(name, value)| (name.into(), value.into()))
            .collect())
    }

    async fn send(&self, call: &Call) -> Result<Element, Fault> {
        let fault =
            |code: Option<String>, cause: String| Fault { code, message: format!("EC2 {}: {cause}", call.action()) };
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&call.0).finish();
        let signature = self
            .signature(&body)
            .map_err(|error| fault(Some("Unsigned".into()), format!("cannot sign the request: {error}")))?;
        let request = signature
            .into_iter()
            .fold(self.client.post(&self.endpoint), |request, (name, value)| request.header(name, value));
        let response =
            request.header(FORM.0, FORM.1).body(body).send().await.map_err(|error| fault(None, http::cause(error)))?;
        let status = response.status();
        let text = response.text().await.map_err(|error| fault(None, http::cause(error)))?;
        let answer = Document::parse(text.trim_start()).map(|document| Element::of(document.root_element()));
        match answer {
            Ok(answer) if status.is_success() => Ok(answer),
            answer => {
                let part = |name: &str| answer.as_ref().ok()?.text(&format!("Errors/Error/{name}"));
                let said = format!(
                    "{}: {}",
                    part("Code").unwrap_or(status.to_string()),
                    part("Message").unwrap_or("no reason given".into())
                );
                let code = part("Code").or(Some(status.to_string()));
                // A failure inside EC2 says nothing of what was done.
                let is_certain = |code: &String| {
                    status.is_client_error() || THROTTLED.contains(&code.as_str()) || code.contains("Capacity")
                };
                Err(fault(code.filter(is_certain), said))
            }
        }
    }

    /// Sends the call again for as long as it is throttled or `is_passing` says so, up to a minute or so.
    pub async fn call_while(&self, call: &Call, is_passing: impl Fn(&Fault) -> bool) -> Result<Element, Fault> {
        (|| self.send(call))
            .retry(backoff(Duration::from_millis(70), MAX_TRIES - 1))
            .when(|fault| THROTTLED.iter().any(|code| fault.is(code)) || is_passing(fault))
            .await
    }

    /// For a call that does no harm when it takes effect twice.
    pub async fn call(&self, call: &Call) -> Result<Element, Fault> {
        self.call_while(call, |fault| fault.code.is_none()).await
    }

    /// Reads each element at `path` on every page.
    pub async fn list<T>(&self, call: Call, path: &str, read: impl Fn(&Element) -> T) -> Result<Vec<T>> {
        let call = call.with("MaxResults", PAGE_SIZE);
        let mut all = Vec::new();
        let mut page = self.call(&call).await?;
        loop {
            all.extend(page.all(path).into_iter().map(&read));
            let Some(token) = page.text("nextToken") else { return Ok(all) };
            page = self.call(&call.clone().with("NextToken", token)).await?;
        }
    }
}
