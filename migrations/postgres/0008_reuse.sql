ALTER TABLE attempts ADD COLUMN reused_from TEXT; -- JSON: the run that did the work
ALTER TABLE attempts ADD COLUMN not_reused TEXT;

-- The attempts of stages with `reuse` that have really run.
CREATE TABLE reusables (
    attempt_id BIGINT PRIMARY KEY REFERENCES attempts ON DELETE CASCADE,
    family TEXT NOT NULL, -- digest of the pipeline, the stage and whom the result serves
    key TEXT NOT NULL, -- digest of the parts
    parts TEXT NOT NULL, -- JSON
    products TEXT -- JSON; set once it has passed, and until an attempt with the same key fails
);

CREATE INDEX reusables_by_key ON reusables (family, key, attempt_id);
CREATE INDEX reusables_by_age ON reusables (family, attempt_id);

CREATE TABLE caches (
    key TEXT PRIMARY KEY,
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    used_at BIGINT NOT NULL
);

CREATE INDEX uploads_by_digest ON uploads (digest);
