//! The index of the git packs in the blob store. Each repository's are numbered without gaps.

use pipeline_core::git::ObjectId;
use serde::{Deserialize, Serialize};

use super::sql::{json, sql};
use super::{Db, Tx};
use crate::error::Result;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pack {
    pub number: i64,
    /// Its name in the blob store.
    pub blob: String,
    /// With the packs before it, it has the whole history of these.
    pub tips: Vec<ObjectId>,
    pub shallow: Vec<ObjectId>,
}

impl Db {
    pub async fn shelved_repositories(&mut self) -> Result<Vec<String>> {
        sql("SELECT DISTINCT repository FROM packs").all(self, |row| row.get("repository")).await
    }

    /// In order.
    pub async fn packs_after(&mut self, repository: &str, number: i64) -> Result<Vec<Pack>> {
        let query = sql("SELECT body FROM packs WHERE repository = $1 AND number > $2 ORDER BY number");
        query.with(repository).with(number).all(self, |row| row.json("body")).await
    }
}

impl Tx {
    /// Returns `false` if another has taken the number.
    pub async fn add_pack(&mut self, repository: &str, pack: &Pack) -> Result<bool> {
        sql("INSERT INTO packs (repository, number, body) SELECT $1, $2, $3
             WHERE NOT EXISTS (SELECT 1 FROM packs WHERE repository = $1 AND number > $2) ON CONFLICT DO NOTHING")
        .with(repository)
        .with(pack.number)
        .with(json(pack)?)
        .run(self)
        .await
    }

    pub async fn remove_packs_before(&mut self, repository: &str, number: i64) -> Result<Vec<Pack>> {
        let query = sql("DELETE FROM packs WHERE repository = $1 AND number < $2 RETURNING body");
        query.with(repository).with(number).all(self, |row| row.json("body")).await
    }
}
