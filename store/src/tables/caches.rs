//! Which caches there are, and when each was last of use.

use pipeline_core::git::ObjectId;
use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;
use serde::{Deserialize, Serialize};

use crate::database::{Db, Tx, to_json};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct CacheRecord {
    pub key: Digest,
    pub digest: Digest,
    /// In the blob store.
    pub size: u64,
    /// `None`, like `details`, for a cache that a runner of version 0.1.0 has saved.
    pub family: Option<Digest>,
    pub details: Option<CacheDetails>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CacheDetails {
    pub blob: String,
    pub content_size: u64,
    /// As the runner has given them.
    pub key: String,
    pub steps: Digest,
    /// Set if the cache mentions the workspace's path.
    pub path: Option<Digest>,
    pub commit: Option<ObjectId>,
    pub saved_at: Timestamp,
}

row!(CacheRecord { key, digest, size, family, details as Json });

impl Db {
    /// Those that were used last come first.
    pub async fn cache_family(&mut self, family: Digest, limit: usize) -> Result<Vec<CacheRecord>> {
        query!(CacheRecord, "SELECT * FROM caches WHERE family = $1 ORDER BY used_at DESC LIMIT $2", family, limit)
            .all(self)
            .await
    }
}

impl Tx {
    pub async fn use_cache(&mut self, key: Digest, now: Timestamp) -> Result<Option<CacheRecord>> {
        query!(CacheRecord, "UPDATE caches SET used_at = $1 WHERE key = $2 RETURNING *", now, key).optional(self).await
    }

    /// Returns those that it replaces or pushes out, whose blobs can then go.
    pub async fn put_cache(&mut self, new: CacheRecord, limit: u64, now: Timestamp) -> Result<Vec<CacheRecord>> {
        let mut gone = query!(CacheRecord, "DELETE FROM caches WHERE key = $1 RETURNING *", new.key).all(self).await?;
        gone.retain(|old| (old.digest, &old.details) != (new.digest, &new.details));
        let query = query!(
            CacheRecord,
            "DELETE FROM caches WHERE key IN (
             SELECT key FROM (SELECT key, SUM(size) OVER (ORDER BY used_at DESC, key) AS total FROM caches) t
             WHERE total > $1
             ) RETURNING *",
            limit.saturating_sub(new.size)
        );
        gone.extend(query.all(self).await?);
        let statement = statement!(
            "INSERT INTO caches (key, digest, size, used_at, family, details) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (key) DO UPDATE SET digest = $2, size = $3, used_at = $4, family = $5, details = $6",
            new.key,
            new.digest,
            new.size,
            now,
            new.family,
            new.details.as_ref().map(to_json).transpose()?
        );
        statement.execute(self).await?;
        Ok(gone)
    }
}
