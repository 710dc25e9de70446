//! Reads the parts of a request that several handlers need.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{ConnectInfo, FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use base64::Engine;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{Stream, StreamExt, TryStreamExt};
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::secret::Secret;
use schemars::JsonSchema;
use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer};

use crate::error::{Error, Result};
use crate::http::state::AppState;
use crate::services::access::Actor;

impl<S: Sync> FromRequestParts<S> for Actor {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parts.extensions.get().cloned().ok_or_else(|| Error::internal("a public route asked who is calling"))
    }
}

/// Where a request comes from: the peer, or the address that a trusted proxy says it is serving.
pub struct Client(pub IpAddr);

impl Client {
    pub fn of(app: &AppState, parts: &Parts) -> Result<Self> {
        let ConnectInfo(peer) =
            parts.extensions.get::<ConnectInfo<SocketAddr>>().ok_or_else(|| Error::internal("no peer"))?;
        let lines =
            parts.headers.get_all("x-forwarded-for").into_iter().rev().map(|line| line.to_str().unwrap_or_default());
        // Each proxy adds its own peer at the end. What stands further left, anyone may have written.
        let mut hops = lines.flat_map(|line| line.rsplit(',')).map(|hop| hop.trim().parse::<IpAddr>());
        let mut address = peer.ip().to_canonical();
        while app.config.trusted_proxies.contains(&address)
            && let Some(Ok(hop)) = hops.next()
        {
            address = hop;
        }
        Ok(Self(address))
    }
}

impl FromRequestParts<Arc<AppState>> for Client {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<AppState>) -> Result<Self> {
        Self::of(app, parts)
    }
}

fn credentials<'a>(headers: &'a HeaderMap, wanted: &str) -> Option<&'a str> {
    let (scheme, rest) = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case(wanted).then(|| rest.trim())
}

pub fn bearer(headers: &HeaderMap) -> Option<Secret> {
    credentials(headers, "bearer").map(Secret::from)
}

pub fn basic(headers: &HeaderMap) -> Option<(String, Secret)> {
    let decoded = base64::engine::general_purpose::STANDARD.decode(credentials(headers, "basic")?).ok()?;
    String::from_utf8_lossy(&decoded).split_once(':').map(|(name, password)| (name.into(), password.into()))
}

pub struct IdempotencyKey(pub Option<Digest>);

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(
            parts.headers.get(pipeline_core::api::IDEMPOTENCY_HEADER).filter(|key| !key.is_empty()).map(Digest::of),
        ))
    }
}

/// For a list that only grows, and is given newest first.
#[derive(Deserialize, JsonSchema)]
pub struct Paging {
    /// The `next` of the page before.
    pub before: Option<i64>,
    /// By default 50, and at most 500.
    limit: Option<usize>,
}

impl Paging {
    pub fn limit(&self) -> usize {
        self.limit.unwrap_or(50).clamp(1, 500)
    }

    pub fn next(&self, ids: impl Iterator<Item = i64>) -> Option<i64> {
        ids.skip(self.limit() - 1).last()
    }
}

/// For a list of what there is now, which is given whole unless a page is asked for.
#[derive(Deserialize, JsonSchema)]
pub struct Slice {
    /// The `next` of the page before.
    after: Option<String>,
    /// By default all.
    limit: Option<usize>,
}

impl Slice {
    /// Pages go by the key, so none skips or repeats an item when others come and go.
    pub fn of<T>(&self, mut items: Vec<T>, key: impl Fn(&T) -> String) -> (Vec<T>, Option<String>) {
        if self.after.is_some() || self.limit.is_some() {
            items.retain(|item| Some(key(item)) > self.after);
            items.sort_by_cached_key(&key);
        }
        let limit = self.limit.unwrap_or(usize::MAX).max(1);
        let next = (items.len() > limit).then(|| key(&items[limit - 1]));
        items.truncate(limit);
        (items, next)
    }
}

pub fn stream(body: Body) -> impl Stream<Item = Result<Bytes>> + Unpin {
    // A body that came in parts is read from the blob store, and that may be what has failed.
    body.into_data_stream().map_err(|error| {
        let mut cause = error.into_inner();
        loop {
            cause = match cause.downcast::<axum::Error>() {
                Ok(wrapper) => wrapper.into_inner(),
                Err(cause) => {
                    return cause.downcast().map_or(Error::Invalid("the request's body broke off".into()), |own| *own);
                }
            }
        }
    })
}

/// The whole body. One that declares too great a length is refused unread.
pub async fn read_body(body: Body, limit: ByteSize, setting: &str) -> Result<Bytes> {
    let too_large = || Error::TooLarge(format!("the request's body is larger than the limit of {limit} ({setting})"));
    let declared = axum::body::HttpBody::size_hint(&body).lower();
    if declared > limit.0 {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(declared as usize);
    let mut body = stream(body);
    while let Some(part) = body.next().await.transpose()? {
        bytes.extend_from_slice(&part);
        if bytes.len() as u64 > limit.0 {
            return Err(too_large());
        }
    }
    Ok(bytes.into())
}

pub async fn read_request(app: &AppState, body: Body) -> Result<Bytes> {
    read_body(body, app.config.limits.request_size, "limits.request_size").await
}

/// Left to itself, serde also takes a list for a struct, field by field.
struct ByName<D>(D);

impl<'de, D: Deserializer<'de>> Deserializer<'de> for ByName<D> {
    type Error = D::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_any(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_map(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// A JSON body. No body at all counts as `{}`.
pub struct Payload<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<AppState>> for Payload<T> {
    type Rejection = Error;

    async fn from_request(request: Request, app: &Arc<AppState>) -> Result<Self> {
        let bytes = read_request(app, request.into_body()).await?;
        let text = pipeline_core::text::decode(&bytes)
            .map_err(|bad| Error::Invalid(format!("the body is not UTF-8: {}", bad.problem)))?;
        let mut json = serde_json::Deserializer::from_str(if text.is_empty() { "{}" } else { &text });
        T::deserialize(ByName(&mut json))
            .and_then(|parsed| json.end().map(|()| parsed))
            .map(Self)
            .map_err(|error| Error::Invalid(format!("the body is not the JSON that this route takes: {error}")))
    }
}

/// `/pipelines/{pipeline}/runs/{number}/…/{name}`, where the name is a stage's or an artifact's.
#[derive(Deserialize, JsonSchema)]
pub struct InRun {
    pipeline: String,
    number: i64,
    pub name: String,
}

impl InRun {
    pub fn run(&self) -> RunName {
        RunName { pipeline: self.pipeline.clone(), number: self.number }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct InEnvironment {
    pub environment: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct OnRef {
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
}

pub fn accepts_zstd(headers: &axum::http::HeaderMap) -> bool {
    let accepted = headers.get(axum::http::header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    accepted.split(',').any(|kind| kind.trim() == pipeline_core::formats::seekable_zstd::MEDIA_TYPE)
}
