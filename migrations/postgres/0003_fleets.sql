-- A fleet's key and recipe are among the secrets, in the scope 'fleet ID'.
CREATE TABLE fleets (
    id TEXT PRIMARY KEY,
    pipeline TEXT NOT NULL,
    scope BIGINT NOT NULL, -- the id of the run that it belongs to, or 0 if it is kept
    name TEXT NOT NULL,
    body TEXT NOT NULL, -- JSON
    -- The stage that made it. A clean-up runs with that stage's labels, variables and commit.
    origin_run BIGINT NOT NULL REFERENCES runs,
    origin_stage BIGINT NOT NULL,
    -- The stage that last wrote this row, or is to destroy the fleet.
    holder_run BIGINT NOT NULL REFERENCES runs,
    holder_stage BIGINT NOT NULL,
    cleanups BIGINT NOT NULL DEFAULT 0,
    last_cleanup_at BIGINT,
    UNIQUE (pipeline, scope, name)
);

-- What a run has resolved once for all its stages, such as a Puppet module at a branch.
CREATE TABLE shared_files (
    run_id BIGINT NOT NULL REFERENCES runs ON DELETE CASCADE,
    key TEXT NOT NULL,
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    PRIMARY KEY (run_id, key)
);

CREATE TABLE reports (
    attempt_id BIGINT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    position BIGINT NOT NULL,
    body TEXT NOT NULL, -- JSON
    PRIMARY KEY (attempt_id, position)
);
