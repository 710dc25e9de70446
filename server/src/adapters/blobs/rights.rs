//! Tries each kind of call on a bucket, so that a missing right stops the start and not a build.

use object_store::ObjectStoreExt;
use object_store::path::Path;

use super::Blobs;
use crate::error::{Error, Result};

/// For `map_err`.
fn needs(right: &'static str, to: &'static str) -> impl FnOnce(object_store::Error) -> Error {
    move |error| match error {
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => Error::Forbidden(
            format!("the bucket does not let the server {to}; check its keys, and allow {right}: {error}"),
        ),
        // The store reports a refused item of a bulk deletion in its own way.
        _ if error.to_string().contains("AccessDenied") => {
            Error::Forbidden(format!("the bucket does not let the server {to}; allow {right}: {error}"))
        }
        _ => Error::storage(error),
    }
}

impl Blobs {
    /// `name` is one that no other server uses.
    pub async fn check_rights(&self, name: &str) -> Result<()> {
        if self.folder.is_some() {
            return Ok(());
        }
        let path = Path::from(format!("probes/{name}"));
        self.store.put(&path, "probe".into()).await.map_err(needs("s3:PutObject", "write"))?;
        let read = self.store.head(&path).await.map_err(needs("s3:GetObject", "read"));
        self.store.delete(&path).await.map_err(needs("s3:DeleteObject", "delete"))?;
        read?;
        // Without this right S3 answers 403 for a key that is not there, which cannot be told from a refusal.
        match self.store.head(&path).await {
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(needs("s3:ListBucket on the bucket itself", "see that a key is missing")(error)),
        }
        let mut upload = self.store.put_multipart(&path).await.map_err(needs("s3:PutObject", "upload in parts"))?;
        upload.abort().await.map_err(needs("s3:AbortMultipartUpload", "end an upload that has failed"))
    }
}
