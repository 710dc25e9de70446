//! Where an artifact comes from and where it has been, and the same as a signed in-toto statement.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Variables;
use crate::api::{Appearance, RunRepository};
use crate::git::ObjectId;
use crate::ids::{Digest, RunName};
use crate::run::{Artifact, Status};
use crate::time::Timestamp;

const PAYLOAD_TYPE: &str = "application/vnd.in-toto+json";
const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";
const PREDICATE_TYPE: &str = "https://slsa.dev/provenance/v1";

/// What stands before an Ed25519 key in a `SubjectPublicKeyInfo`.
const KEY_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

/// The run is the one that did the work, which need not be the one that was asked about.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trace {
    pub artifact: Artifact,
    pub run: RunName,
    pub stage: String,
    pub attempt: u32,
    pub runner: String,
    pub image: Option<String>,
    pub started_at: Timestamp,
    pub finished_at: Option<Timestamp>,
    pub source: Option<String>,
    pub commit: Option<ObjectId>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub untrusted: bool,
    #[serde(default)]
    pub repositories: Vec<RunRepository>,
    /// The SHA-256 of the run's expanded definition, as the server keeps it.
    pub definition: Digest,
    pub params: Variables,
    pub inputs: Vec<Artifact>,
    /// The stages that have had it as an input, oldest first.
    pub stages: Vec<StageUse>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Passage")]
pub struct StageUse {
    pub run: RunName,
    pub stage: String,
    pub status: Status,
    #[serde(default)]
    pub allowed_failure: bool,
    pub environment: Option<String>,
    /// Whether that deployment is the one in place.
    pub deployed: bool,
}

impl StageUse {
    pub fn appearance(&self) -> Appearance {
        Appearance::of_stage(self.status, self.allowed_failure)
    }
}

impl Trace {
    /// `server` is the URL of the server that vouches for it.
    pub fn statement(&self, server: &str) -> Value {
        let described = |it: &Artifact| json!({ "name": it.name, "digest": { "sha256": it.digest } });
        let pinned = |source: &str, git_ref: &Option<String>, commit: &ObjectId| {
            let scheme = if source.starts_with('/') { "file://" } else { "" };
            let at = git_ref.as_ref().map(|name| format!("@{name}")).unwrap_or_default();
            json!({ "uri": format!("git+{scheme}{source}{at}"), "digest": { "gitCommit": commit } })
        };
        let commit = self
            .source
            .as_ref()
            .zip(self.commit.as_ref())
            .map(|(source, commit)| pinned(source, &self.git_ref, commit));
        let further = self.repositories.iter().map(|it| pinned(&it.source, &it.git_ref, &it.commit));
        let definition = json!({ "name": "definition", "digest": { "sha256": self.definition } });
        let dependencies: Vec<Value> =
            commit.into_iter().chain(further).chain([definition]).chain(self.inputs.iter().map(described)).collect();
        json!({
            "_type": STATEMENT_TYPE,
            "subject": [described(&self.artifact)],
            "predicateType": PREDICATE_TYPE,
            "predicate": {
                "buildDefinition": {
                    "buildType": "urn:pipeline:stage:v1",
                    "externalParameters": {
                        "pipeline": self.run.pipeline, "stage": self.stage, "source": self.source, "ref": self.git_ref, "params": self.params,
                    },
                    "internalParameters": { "runner": self.runner, "image": self.image, "untrusted": self.untrusted },
                    "resolvedDependencies": dependencies,
                },
                "runDetails": {
                    "builder": { "id": server },
                    "metadata": {
                        "invocationId": format!("{server}{}?attempt={}", crate::api::stage_path(&self.run, &self.stage), self.attempt),
                        "startedOn": self.started_at,
                        "finishedOn": self.finished_at,
                    },
                },
            },
        })
    }
}

/// A DSSE envelope.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    payload_type: String,
    payload: String,
    signatures: Vec<Signature>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
struct Signature {
    #[serde(default)]
    keyid: String,
    sig: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PublicKey {
    pub id: Digest,
    pub pem: String,
}

pub struct Signer(Ed25519KeyPair);

/// DSSE's pre-authentication encoding.
fn signed_form(payload: &[u8]) -> Vec<u8> {
    [format!("DSSEv1 {} {PAYLOAD_TYPE} {} ", PAYLOAD_TYPE.len(), payload.len()).as_bytes(), payload].concat()
}

impl Signer {
    pub fn from_seed(seed: &[u8]) -> Option<Self> {
        Ed25519KeyPair::from_seed_unchecked(seed).ok().map(Self)
    }

    pub fn public_key(&self) -> PublicKey {
        let der = [&KEY_PREFIX, self.0.public_key().as_ref()].concat();
        PublicKey {
            id: Digest::of(&der),
            pem: format!("-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n", STANDARD.encode(der)),
        }
    }

    pub fn sign(&self, statement: &Value) -> Envelope {
        let payload = statement.to_string();
        let sig = STANDARD.encode(self.0.sign(&signed_form(payload.as_bytes())));
        let signatures = vec![Signature { keyid: self.public_key().id.to_string(), sig }];
        Envelope { payload_type: PAYLOAD_TYPE.into(), payload: STANDARD.encode(payload), signatures }
    }
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum VerifyError {
    #[error("it is not an Ed25519 public key in PEM form")]
    NotAKey,
    #[error("the signature does not fit: the statement was changed, or another key signed it")]
    WrongSignature,
    #[error("what is signed is not SLSA provenance")]
    NotProvenance,
}

impl Envelope {
    pub fn key_ids(&self) -> impl Iterator<Item = Digest> {
        self.signatures.iter().filter_map(|signature| signature.keyid.clone().try_into().ok())
    }

    /// The statement, if the key has signed it.
    pub fn verify(&self, pem: &str) -> Result<Value, VerifyError> {
        let der =
            STANDARD.decode(pem.lines().map(str::trim).filter(|line| !line.starts_with("-----")).collect::<String>());
        let key = der.as_deref().ok().and_then(|der| der.strip_prefix(&KEY_PREFIX)).ok_or(VerifyError::NotAKey)?;
        let payload = STANDARD.decode(&self.payload).unwrap_or_default();
        let fits = |it: &Signature| {
            STANDARD
                .decode(&it.sig)
                .is_ok_and(|sig| UnparsedPublicKey::new(&ED25519, key).verify(&signed_form(&payload), &sig).is_ok())
        };
        if self.payload_type != PAYLOAD_TYPE || !self.signatures.iter().any(fits) {
            return Err(VerifyError::WrongSignature);
        }
        let is_provenance = |it: &Value| it["_type"] == STATEMENT_TYPE && it["predicateType"] == PREDICATE_TYPE;
        serde_json::from_slice(&payload).ok().filter(is_provenance).ok_or(VerifyError::NotProvenance)
    }
}
