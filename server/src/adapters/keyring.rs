//! The keys that secrets are encrypted with. They live in a file, never in the database.
//!
//! The file holds one key to a line, as 64 hex digits. The first seals; all of them open.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use parking_lot::{Mutex, MutexGuard};
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use pipeline_store::Sealed;

use super::data_folder::write_private;
use crate::error::{Error, Result};
use crate::random::random;

const NONCE_SIZE: usize = 24;

#[derive(Clone, Copy, PartialEq)]
struct Key([u8; 32]);

impl Key {
    fn id(&self) -> String {
        Digest::of(self.0).short()
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new(&self.0.into())
    }
}

pub struct Keyring {
    file: PathBuf,
    keys: Mutex<Vec<Key>>,
}

impl Keyring {
    /// A missing file is made when the first secret is set.
    pub fn open(file: &Path) -> io::Result<Self> {
        Ok(Self { file: std::path::absolute(file)?, keys: Mutex::new(Self::read(file)?) })
    }

    fn read(file: &Path) -> io::Result<Vec<Key>> {
        let bytes = match std::fs::read(file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        let text = pipeline_core::text::decode(&bytes).map_err(|bad| io::Error::other(bad.problem))?;
        let key = |(index, line): (usize, &str)| {
            let mut key = [0; 32];
            let not_a_key = |_| io::Error::other(format!("line {} is not a key of 64 hex digits", index + 1));
            hex::decode_to_slice(line.trim(), &mut key).map(|()| Key(key)).map_err(not_a_key)
        };
        text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()).map(key).collect()
    }

    /// Takes in a file that was restored while the server ran. Returns whether the file has a key.
    fn reread(&self) -> Result<bool> {
        let mut keys = self.keys();
        let in_file = Self::read(&self.file).map_err(Error::storage)?;
        keys.retain(|key| !in_file.contains(key));
        keys.splice(..0, in_file.iter().copied());
        Ok(!in_file.is_empty())
    }

    fn keys(&self) -> MutexGuard<'_, Vec<Key>> {
        self.keys.lock()
    }

    fn write(&self, keys: &[Key]) -> Result<()> {
        write_private(&self.file, &keys.iter().map(|key| hex::encode(key.0) + "\n").collect::<String>())
            .map_err(Error::storage)
    }

    /// Makes a new key the one that seals. It is on disk before anything is sealed with it.
    pub fn add_key(&self) -> Result<()> {
        self.reread()?;
        let mut keys = self.keys();
        let with_new = [&[Key(random())], &keys[..]].concat();
        self.write(&with_new)?;
        *keys = with_new;
        Ok(())
    }

    /// Drops the older keys from the file. They stay in memory, for a reader that has an old row in hand.
    pub fn retire_old_keys(&self) -> Result<()> {
        let keys = self.keys();
        self.write(&keys[..keys.len().min(1)])
    }

    /// `place` is bound into the seal, so that a row copied to another name or scope does not open.
    pub fn seal(&self, place: &str, value: &Secret) -> Result<Sealed> {
        if !self.reread()? {
            self.add_key()?;
        }
        let key = self.keys()[0];
        let nonce = random::<NONCE_SIZE>();
        let payload = Payload { msg: value.expose().as_bytes(), aad: place.as_bytes() };
        let ciphertext = key.cipher().encrypt(&nonce.into(), payload).map_err(|_| Error::internal("cannot encrypt"))?;
        Ok(Sealed { key_id: key.id(), text: STANDARD.encode([&nonce[..], &ciphertext].concat()) })
    }

    /// `None` if the key is gone or the row has been tampered with.
    pub fn unseal(&self, place: &str, sealed: &Sealed) -> Option<Secret> {
        let known = || self.keys().iter().copied().find(|key| key.id() == sealed.key_id);
        let key = known().or_else(|| self.reread().ok().and_then(|_| known()))?;
        let bytes = STANDARD.decode(&sealed.text).ok()?;
        let (nonce, ciphertext) = bytes.split_first_chunk::<NONCE_SIZE>()?;
        let plain =
            key.cipher().decrypt(&XNonce::from(*nonce), Payload { msg: ciphertext, aad: place.as_bytes() }).ok()?;
        String::from_utf8(plain).ok().map(Secret::from)
    }
}
