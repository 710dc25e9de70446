//! People who log in with a password, or through OpenID Connect.

use pipeline_core::access::Rights;
use pipeline_core::api::User;
use pipeline_core::secret::Secret;

use super::sql::{Row, json, sql};
use super::{Db, Tx};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct UserRecord {
    pub id: i64,
    pub about: User,
    pub password_hash: Secret,
}

fn user(row: &Row) -> Result<UserRecord> {
    Ok(UserRecord {
        id: row.get("id")?,
        about: User {
            name: row.get("name")?,
            rights: row.json("rights")?,
            oidc: row.optional::<String>("subject")?.is_some(),
            created_at: row.get("created_at")?,
        },
        password_hash: row.get::<String>("password")?.into(),
    })
}

impl Db {
    pub async fn user(&mut self, name: &str) -> Result<Option<UserRecord>> {
        sql("SELECT * FROM users WHERE name = $1").with(name).optional(self, user).await
    }

    pub async fn user_by_id(&mut self, id: i64) -> Result<Option<UserRecord>> {
        sql("SELECT * FROM users WHERE id = $1").with(id).optional(self, user).await
    }

    pub async fn users(&mut self) -> Result<Vec<UserRecord>> {
        sql("SELECT * FROM users ORDER BY name").all(self, user).await
    }
}

impl Tx {
    /// Returns `false` if the name is taken.
    pub async fn add_user(&mut self, user: &User, password_hash: &Secret, subject: Option<&str>) -> Result<bool> {
        sql("INSERT INTO users (name, password, rights, created_at, subject) VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING")
            .with(user.name.as_str())
            .with(password_hash.expose())
            .with(json(&user.rights)?)
            .with(user.created_at).with(subject)
            .run(self)
            .await
    }

    /// Keeps others from changing the user until the commit.
    pub async fn lock_user(&mut self, name: &str) -> Result<Option<UserRecord>> {
        sql("UPDATE users SET rights = rights WHERE name = $1 RETURNING *").with(name).optional(self, user).await
    }

    pub async fn lock_user_of(&mut self, subject: &str) -> Result<Option<UserRecord>> {
        sql("UPDATE users SET rights = rights WHERE subject = $1 RETURNING *").with(subject).optional(self, user).await
    }

    pub async fn set_rights(&mut self, id: i64, rights: &Rights) -> Result<()> {
        sql("UPDATE users SET rights = $1 WHERE id = $2").with(json(rights)?).with(id).run(self).await.map(drop)
    }

    /// Also ends every login of the user.
    pub async fn set_password(&mut self, id: i64, password_hash: &Secret) -> Result<()> {
        sql("UPDATE users SET password = $1 WHERE id = $2").with(password_hash.expose()).with(id).run(self).await?;
        sql("DELETE FROM logins WHERE user_id = $1").with(id).run(self).await.map(drop)
    }

    pub async fn remove_user(&mut self, id: i64) -> Result<()> {
        sql("DELETE FROM users WHERE id = $1").with(id).run(self).await.map(drop)
    }
}
