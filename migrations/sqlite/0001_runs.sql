-- Times are milliseconds since 1970, and flags are 0 or 1, so that one set of queries serves both
-- databases. Columns marked JSON hold types of the core crate.

CREATE TABLE definitions (
    digest TEXT PRIMARY KEY,
    body TEXT NOT NULL -- JSON
);

CREATE TABLE pipelines (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    definition TEXT NOT NULL REFERENCES definitions,
    file TEXT, -- set if each run reads its definition from this path in the source
    last_number BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    pipeline_id BIGINT NOT NULL REFERENCES pipelines,
    number BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    definition TEXT NOT NULL REFERENCES definitions,
    pin TEXT, -- JSON
    params TEXT NOT NULL, -- JSON
    target BIGINT, -- a stage's position
    triggered_by TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    UNIQUE (pipeline_id, number)
);

CREATE TABLE stages (
    run_id BIGINT NOT NULL REFERENCES runs ON DELETE CASCADE,
    position BIGINT NOT NULL,
    runs_on TEXT NOT NULL, -- JSON
    status TEXT NOT NULL,
    reason TEXT,
    attempt BIGINT NOT NULL,
    failures BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    cancelled_by TEXT,
    products TEXT NOT NULL, -- JSON
    queued_at BIGINT,
    started_at BIGINT,
    finished_at BIGINT,
    PRIMARY KEY (run_id, position)
);

CREATE INDEX queue ON stages (runs_on, queued_at, run_id, position) WHERE status = 'queued';

CREATE TABLE runners (
    id TEXT PRIMARY KEY,
    session TEXT NOT NULL, -- digest
    name TEXT NOT NULL,
    labels TEXT NOT NULL, -- JSON
    slots BIGINT NOT NULL,
    asking BIGINT NOT NULL, -- 0 once it drains
    last_seen BIGINT NOT NULL
);

CREATE TABLE attempts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    run_id BIGINT NOT NULL,
    position BIGINT NOT NULL,
    number BIGINT NOT NULL,
    status TEXT NOT NULL,
    reason TEXT,
    exit_code BIGINT,
    runner_id TEXT NOT NULL,
    runner_name TEXT NOT NULL,
    session TEXT, -- digest; null once the lease is lost
    claim BIGINT NOT NULL,
    lease_until BIGINT NOT NULL,
    log_size BIGINT NOT NULL DEFAULT 0,
    started_at BIGINT NOT NULL,
    finished_at BIGINT,
    UNIQUE (run_id, position, number),
    FOREIGN KEY (run_id, position) REFERENCES stages ON DELETE CASCADE
);

CREATE INDEX leases ON attempts (runner_id) WHERE status = 'running';

-- The bytes of the next two tables are in the blob store.
CREATE TABLE log_chunks (
    attempt_id BIGINT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    stop BIGINT NOT NULL,
    start BIGINT NOT NULL,
    tail TEXT, -- set if the chunk is the short last one, which came with the result and has no blob
    PRIMARY KEY (attempt_id, stop)
);

CREATE TABLE uploads (
    attempt_id BIGINT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    name TEXT NOT NULL,
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    PRIMARY KEY (attempt_id, name)
);

CREATE TABLE tokens (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    digest TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    rights TEXT NOT NULL, -- JSON
    created_by TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT
);

CREATE TABLE logins (
    digest TEXT PRIMARY KEY,
    kind TEXT NOT NULL, -- 'link' until its one use, or 'open'
    token TEXT, -- digest of the token that it acts as, and ends with
    expires_at BIGINT NOT NULL
);
