//! The index of the git packs in the blob store. Each repository's are numbered without gaps.

use pipeline_core::git::ObjectId;
use serde::{Deserialize, Serialize};

use crate::database::{Db, Json, Tx, to_json};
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
    pub async fn repositories_with_packs(&mut self) -> Result<Vec<String>> {
        query!(String, "SELECT DISTINCT repository FROM packs").all(self).await
    }

    /// In order.
    pub async fn packs_after(&mut self, repository: &str, number: i64) -> Result<Vec<Pack>> {
        let query = query!(
            Json<Pack>,
            "SELECT body FROM packs WHERE repository = $1 AND number > $2 ORDER BY number",
            repository,
            number
        );
        query.all(self).await.map(Json::unwrap_all)
    }
}

impl Tx {
    /// Returns `false` if another has taken the number.
    pub async fn add_pack(&mut self, repository: &str, pack: &Pack) -> Result<bool> {
        statement!(
            "INSERT INTO packs (repository, number, body) SELECT $1, $2, $3
             WHERE NOT EXISTS (SELECT 1 FROM packs WHERE repository = $1 AND number > $2) ON CONFLICT DO NOTHING",
            repository,
            pack.number,
            to_json(pack)?
        )
        .changes_rows(self)
        .await
    }

    pub async fn remove_packs_before(&mut self, repository: &str, number: i64) -> Result<Vec<Pack>> {
        let query = query!(
            Json<Pack>,
            "DELETE FROM packs WHERE repository = $1 AND number < $2 RETURNING body",
            repository,
            number
        );
        query.all(self).await.map(Json::unwrap_all)
    }
}
