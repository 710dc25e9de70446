ALTER TABLE runs ADD COLUMN pinned_by TEXT;
ALTER TABLE runs ADD COLUMN expired_at BIGINT; -- when its logs and artifacts were given up

-- With uploads and shared files, these are all that keeps an artifact's blob.
CREATE TABLE handed_artifacts (
    run_id BIGINT NOT NULL REFERENCES runs ON DELETE CASCADE,
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    PRIMARY KEY (run_id, digest)
);

INSERT INTO handed_artifacts (run_id, digest, size)
SELECT DISTINCT runs.id, value ->> 'digest', value ->> 'size' FROM runs, json_each(upstream, '$.artifacts');

CREATE INDEX handed_by_digest ON handed_artifacts (digest);
CREATE INDEX shared_by_digest ON shared_files (digest);

-- Blobs that nothing may want any more. Only what is named here is ever deleted.
CREATE TABLE loose_artifacts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    digest TEXT NOT NULL,
    attempt_id BIGINT, -- the one that is sending it; it stays while that runs
    deleting_until BIGINT -- no upload of it may start before then
);

CREATE INDEX loose_by_digest ON loose_artifacts (digest);

CREATE TABLE loose_chunks (
    attempt_id BIGINT NOT NULL,
    start BIGINT NOT NULL,
    stop BIGINT NOT NULL,
    PRIMARY KEY (attempt_id, start, stop)
);

-- No blob is deleted while a backup or a check holds one of these.
CREATE TABLE blob_holds (
    id TEXT PRIMARY KEY,
    ends_at BIGINT NOT NULL
);

-- The issuer and its id for the person, for a user of OpenID Connect. The password is then empty.
ALTER TABLE users ADD COLUMN subject TEXT;
CREATE UNIQUE INDEX users_by_subject ON users (subject) WHERE subject IS NOT NULL;
