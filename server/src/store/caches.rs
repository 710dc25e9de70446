//! Which caches there are, and when each was last of use.

use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use super::Tx;
use super::sql::{Row, sql};
use crate::error::Result;

#[derive(Debug, Clone, Copy)]
pub struct CacheRecord {
    pub key: Digest,
    pub digest: Digest,
    pub size: u64,
}

fn cache(row: &Row) -> Result<CacheRecord> {
    Ok(CacheRecord { key: row.get("key")?, digest: row.get("digest")?, size: row.get("size")? })
}

impl Tx {
    pub async fn use_cache(&mut self, key: Digest, now: Timestamp) -> Result<Option<CacheRecord>> {
        sql("UPDATE caches SET used_at = $1 WHERE key = $2 RETURNING *").with(now).with(key).optional(self, cache).await
    }

    /// Returns those that it replaces or pushes out, whose blobs can then go.
    pub async fn put_cache(&mut self, new: CacheRecord, limit: u64, now: Timestamp) -> Result<Vec<CacheRecord>> {
        let mut gone = sql("DELETE FROM caches WHERE key = $1 RETURNING *").with(new.key).all(self, cache).await?;
        gone.retain(|old| old.digest != new.digest);
        let query = sql("DELETE FROM caches WHERE key IN (
                             SELECT key FROM (SELECT key, SUM(size) OVER (ORDER BY used_at DESC, key) AS total FROM caches) t WHERE total > $1
                         ) RETURNING *");
        gone.extend(query.with(limit.saturating_sub(new.size)).all(self, cache).await?);
        let query = sql("INSERT INTO caches (key, digest, size, used_at) VALUES ($1, $2, $3, $4)
                         ON CONFLICT (key) DO UPDATE SET digest = $2, size = $3, used_at = $4");
        query.with(new.key).with(new.digest).with(new.size).with(now).run(self).await?;
        Ok(gone)
    }
}
