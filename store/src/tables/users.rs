//! People who log in with a password, or through OpenID Connect.

use pipeline_core::access::Rights;
use pipeline_core::api::User;
use pipeline_core::secret::Secret;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Tx, to_json};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct UserRecord {
    pub id: i64,
    pub about: User,
    pub password_hash: Secret,
}

struct UserRow {
    id: i64,
    name: String,
    rights: Rights,
    subject: Option<String>,
    created_at: Timestamp,
    password: Secret,
}

row!(UserRow { id, name, rights as Json, subject, created_at, password });

impl From<UserRow> for UserRecord {
    fn from(row: UserRow) -> Self {
        let about =
            User { name: row.name, rights: row.rights, oidc: row.subject.is_some(), created_at: row.created_at };
        Self { id: row.id, about, password_hash: row.password }
    }
}

impl Db {
    pub async fn user(&mut self, name: &str) -> Result<Option<UserRecord>> {
        query!(UserRow, "SELECT * FROM users WHERE name = $1", name)
            .optional(self)
            .await
            .map(|row| row.map(UserRecord::from))
    }

    pub async fn user_by_id(&mut self, id: i64) -> Result<Option<UserRecord>> {
        query!(UserRow, "SELECT * FROM users WHERE id = $1", id)
            .optional(self)
            .await
            .map(|row| row.map(UserRecord::from))
    }

    pub async fn users(&mut self) -> Result<Vec<UserRecord>> {
        query!(UserRow, "SELECT * FROM users ORDER BY name")
            .all(self)
            .await
            .map(|rows| rows.into_iter().map(UserRecord::from).collect())
    }
}

impl Tx {
    /// Returns `false` if the name is taken.
    pub async fn add_user(&mut self, user: &User, password_hash: &Secret, subject: Option<&str>) -> Result<bool> {
        statement!(
            "INSERT INTO users (name, password, rights, created_at, subject) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT DO NOTHING",
            user.name,
            password_hash.expose(),
            to_json(&user.rights)?,
            user.created_at,
            subject
        )
        .changes_rows(self)
        .await
    }

    /// Keeps others from changing the user until the commit.
    pub async fn lock_user(&mut self, name: &str) -> Result<Option<UserRecord>> {
        query!(UserRow, "UPDATE users SET rights = rights WHERE name = $1 RETURNING *", name)
            .optional(self)
            .await
            .map(|row| row.map(UserRecord::from))
    }

    pub async fn lock_user_of(&mut self, subject: &str) -> Result<Option<UserRecord>> {
        query!(UserRow, "UPDATE users SET rights = rights WHERE subject = $1 RETURNING *", subject)
            .optional(self)
            .await
            .map(|row| row.map(UserRecord::from))
    }

    pub async fn set_rights(&mut self, id: i64, rights: &Rights) -> Result<()> {
        statement!("UPDATE users SET rights = $1 WHERE id = $2", to_json(rights)?, id).execute(self).await
    }

    /// Also ends every login of the user.
    pub async fn set_password(&mut self, id: i64, password_hash: &Secret) -> Result<()> {
        statement!("UPDATE users SET password = $1 WHERE id = $2", password_hash.expose(), id).execute(self).await?;
        statement!("DELETE FROM logins WHERE user_id = $1", id).execute(self).await
    }

    pub async fn remove_user(&mut self, id: i64) -> Result<()> {
        statement!("DELETE FROM users WHERE id = $1", id).execute(self).await
    }
}
