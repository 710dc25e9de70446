//! Identifiers and digests.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A run's row, unique across pipelines. People use [`RunName`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunId(pub i64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AttemptId(pub i64);

impl fmt::Display for AttemptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A run as people name it: `shop/42`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RunName {
    pub pipeline: String,
    pub number: i64,
}

impl fmt::Display for RunName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.pipeline, self.number)
    }
}

impl FromStr for RunName {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let malformed = || Malformed::new(text, "a run; write NAME/NUMBER, such as shop/42");
        let (pipeline, number) = text.rsplit_once('/').ok_or_else(malformed)?;
        match number.parse() {
            Ok(number) if number > 0 && !pipeline.is_empty() => Ok(Self { pipeline: pipeline.into(), number }),
            _ => Err(malformed()),
        }
    }
}

/// Text that is not what it should be.
#[derive(Debug, thiserror::Error)]
#[error("`{text}` is not {expected}")]
pub struct Malformed {
    text: String,
    expected: &'static str,
}

impl Malformed {
    pub fn new(text: &str, expected: &'static str) -> Self {
        Self { text: crate::text::wording::shortened(text), expected }
    }
}

/// A SHA-256 digest, written as 64 hex digits.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(extend("pattern" = "^[0-9a-fA-F]{64}$"))]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        let mut digester = Digester::default();
        digester.update(bytes.as_ref());
        digester.digest()
    }

    /// Salted and slow, so that it is little help in guessing.
    pub fn of_secret(secret: &[u8], salt: &str) -> Self {
        let mut bytes = [0; 32];
        let rounds = std::num::NonZero::<u32>::MIN.saturating_add(50_000);
        ring::pbkdf2::derive(ring::pbkdf2::PBKDF2_HMAC_SHA256, rounds, salt.as_bytes(), secret, &mut bytes);
        Self(bytes)
    }

    /// Enough of the digest to tell two apart by eye.
    pub fn short(&self) -> String {
        hex::encode(&self.0[..6])
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl TryFrom<String> for Digest {
    type Error = Malformed;

    fn try_from(text: String) -> Result<Self, Malformed> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(&text, &mut bytes).map_err(|_| Malformed::new(&text, "a SHA-256 digest"))?;
        Ok(Self(bytes))
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        digest.to_string()
    }
}

/// Digests and counts bytes as they stream by.
pub struct Digester {
    /// ring's is much faster than sha2's on a processor without SHA instructions.
    hasher: ring::digest::Context,
    size: u64,
}

impl Default for Digester {
    fn default() -> Self {
        Self { hasher: ring::digest::Context::new(&ring::digest::SHA256), size: 0 }
    }
}

impl Digester {
    /// Of all that the reader has.
    pub fn read(mut reader: impl std::io::Read) -> std::io::Result<Self> {
        let mut digester = Self::default();
        let mut buffer = vec![0; 256 << 10];
        while let length @ 1.. = reader.read(&mut buffer)? {
            digester.update(&buffer[..length]);
        }
        Ok(digester)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn digest(&self) -> Digest {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(self.hasher.clone().finish().as_ref());
        Digest(bytes)
    }
}
