ALTER TABLE runs ADD COLUMN idempotency_key TEXT; -- digest
ALTER TABLE runs ADD COLUMN request TEXT; -- digest of the trigger that came with the key
CREATE UNIQUE INDEX idempotency ON runs (pipeline_id, idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE users (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    password TEXT NOT NULL, -- argon2id, as a PHC string
    rights TEXT NOT NULL, -- JSON
    created_at BIGINT NOT NULL
);

-- A login acts as a token or as a user.
ALTER TABLE logins ADD COLUMN user_id BIGINT REFERENCES users ON DELETE CASCADE;

CREATE TABLE secrets (
    scope TEXT NOT NULL, -- such as 'pipeline shop'
    name TEXT NOT NULL,
    key_id TEXT NOT NULL,
    sealed TEXT NOT NULL, -- base64 of nonce and ciphertext
    set_by TEXT NOT NULL,
    set_at BIGINT NOT NULL,
    PRIMARY KEY (scope, name)
);

CREATE TABLE audit (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at BIGINT NOT NULL,
    actor TEXT NOT NULL,
    via TEXT NOT NULL,
    address TEXT,
    action TEXT NOT NULL,
    subject TEXT NOT NULL
);
