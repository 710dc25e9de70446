//! Which caches there are, and when each was last of use.

use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use crate::database::Tx;
use crate::error::Result;

#[derive(Debug, Clone, Copy)]
pub struct CacheRecord {
    pub key: Digest,
    pub digest: Digest,
    pub size: u64,
}

row!(CacheRecord { key, digest, size });

impl Tx {
    pub async fn use_cache(&mut self, key: Digest, now: Timestamp) -> Result<Option<CacheRecord>> {
        query!(CacheRecord, "UPDATE caches SET used_at = $1 WHERE key = $2 RETURNING *", now, key).optional(self).await
    }

    /// Returns those that it replaces or pushes out, whose blobs can then go.
    pub async fn put_cache(&mut self, new: CacheRecord, limit: u64, now: Timestamp) -> Result<Vec<CacheRecord>> {
        let mut gone = query!(CacheRecord, "DELETE FROM caches WHERE key = $1 RETURNING *", new.key).all(self).await?;
        gone.retain(|old| old.digest != new.digest);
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
            "INSERT INTO caches (key, digest, size, used_at) VALUES ($1, $2, $3, $4)
             ON CONFLICT (key) DO UPDATE SET digest = $2, size = $3, used_at = $4",
            new.key,
            new.digest,
            new.size,
            now
        );
        statement.execute(self).await?;
        Ok(gone)
    }
}
