//! Checks an ID token: its signature, and that it is for this server and this login.

use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind, Validation, signature};
use ring::signature as schemes;
use serde_json::{Map, Value};

pub type Claims = Map<String, Value>;

pub struct Expected<'a> {
    pub issuer: &'a str,
    pub client: &'a str,
    pub nonce: &'a str,
}

/// The crate's own providers would each bring a second library for what ring does.
static PROVIDER: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::UnsupportedAlgorithm.into()),
    verifier_factory: |algorithm, key| Ok(Box::new(Verifier(*algorithm, key.clone()))),
    key_utils: KeyUtils::new_unimplemented(),
};

struct Verifier(Algorithm, DecodingKey);

impl JwtVerifier for Verifier {
    fn algorithm(&self) -> Algorithm {
        self.0
    }
}

impl signature::Verifier<Vec<u8>> for Verifier {
    /// Only with a public key. Anyone who has the provider's list of keys could sign with HMAC.
    fn verify(&self, message: &[u8], signed: &Vec<u8>) -> Result<(), signature::Error> {
        let with_rsa = |scheme| match self.1.kind() {
            DecodingKeyKind::RsaModulusExponent { n, e } => {
                // Some providers write the modulus with a zero before it.
                let n = n.strip_prefix(&[0]).unwrap_or(n);
                schemes::RsaPublicKeyComponents { n, e: e.as_slice() }.verify(scheme, message, signed).is_ok()
            }
            DecodingKeyKind::SecretOrDer(_) => false,
        };
        let with_curve = |scheme: &'static dyn schemes::VerificationAlgorithm| {
            self.1
                .try_get_as_bytes()
                .is_ok_and(|key| schemes::UnparsedPublicKey::new(scheme, key).verify(message, signed).is_ok())
        };
        let is_good = match self.0 {
            Algorithm::RS256 => with_rsa(&schemes::RSA_PKCS1_2048_8192_SHA256),
            Algorithm::RS384 => with_rsa(&schemes::RSA_PKCS1_2048_8192_SHA384),
            Algorithm::RS512 => with_rsa(&schemes::RSA_PKCS1_2048_8192_SHA512),
            Algorithm::PS256 => with_rsa(&schemes::RSA_PSS_2048_8192_SHA256),
            Algorithm::PS384 => with_rsa(&schemes::RSA_PSS_2048_8192_SHA384),
            Algorithm::PS512 => with_rsa(&schemes::RSA_PSS_2048_8192_SHA512),
            Algorithm::ES256 => with_curve(&schemes::ECDSA_P256_SHA256_FIXED),
            Algorithm::ES384 => with_curve(&schemes::ECDSA_P384_SHA384_FIXED),
            Algorithm::EdDSA => with_curve(&schemes::ED25519),
            _ => false,
        };
        if is_good { Ok(()) } else { Err(signature::Error::new()) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadIdToken {
    #[error("it is not signed in a way that is known here")]
    UnknownAlgorithm,
    #[error("none of its public keys has made this {0:?} signature")]
    UnknownKey(jsonwebtoken::Algorithm),
    #[error("it does not hold at this time; compare the clocks")]
    NotValidNow,
    #[error("it names another issuer")]
    OtherIssuer,
    #[error("it is for another client")]
    OtherClient,
    #[error("it is for another login")]
    OtherLogin,
    #[error("it names nobody")]
    NoSubject,
    #[error(transparent)]
    Invalid(jsonwebtoken::errors::Error),
}

pub fn read(token: &str, keys: Vec<Value>, expected: &Expected<'_>) -> Result<Claims, BadIdToken> {
    // It fails only if it has been done before.
    let _ = PROVIDER.install_default();
    let header = jsonwebtoken::decode_header(token).map_err(|_| BadIdToken::UnknownAlgorithm)?;
    let mut validation = Validation::new(header.alg);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
    validation.set_issuer(&[expected.issuer]);
    validation.set_audience(&[expected.client]);
    validation.validate_nbf = true;

    let keys = keys.into_iter().filter_map(|key| DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(key).ok()?).ok());
    let mut tries = keys
        .filter(|key| key.family() == header.alg.family())
        .map(|key| jsonwebtoken::decode::<Claims>(token, &key, &validation));
    let signed = tries.find(|tried| !tried.as_ref().is_err_and(|error| *error.kind() == ErrorKind::InvalidSignature));
    let signed = signed.ok_or(BadIdToken::UnknownKey(header.alg))?;
    let claims = signed.map(|token| token.claims).map_err(|error| match error.kind() {
        ErrorKind::ExpiredSignature | ErrorKind::ImmatureSignature => BadIdToken::NotValidNow,
        ErrorKind::InvalidIssuer => BadIdToken::OtherIssuer,
        ErrorKind::InvalidAudience => BadIdToken::OtherClient,
        _ => BadIdToken::Invalid(error),
    })?;
    if claims.get("azp").is_some_and(|party| party != expected.client) {
        Err(BadIdToken::OtherClient)
    } else if claims.get("nonce").is_none_or(|nonce| nonce != expected.nonce) {
        Err(BadIdToken::OtherLogin)
    } else if claims.get("sub").and_then(Value::as_str).is_none_or(str::is_empty) {
        Err(BadIdToken::NoSubject)
    } else {
        Ok(claims)
    }
}
