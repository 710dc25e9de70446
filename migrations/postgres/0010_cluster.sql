-- While a stage is queued: its pipeline's name, a space, and its labels as JSON.
ALTER TABLE stages ADD COLUMN queue TEXT;
UPDATE stages SET queue = (SELECT name FROM pipelines JOIN runs ON pipeline_id = pipelines.id WHERE runs.id = run_id) || ' ' || runs_on
WHERE status = 'queued';
DROP INDEX queue;
ALTER TABLE stages DROP COLUMN yields;
ALTER TABLE stages DROP COLUMN runs_on;
CREATE INDEX queue ON stages (queue, queued_at, run_id, position) WHERE status = 'queued';

CREATE TABLE shares (
    pipeline TEXT PRIMARY KEY REFERENCES pipelines (name) ON DELETE CASCADE,
    priority BIGINT NOT NULL DEFAULT 0,
    concurrency BIGINT,
    last_turn BIGINT NOT NULL DEFAULT 0
);

-- The pinned commits that servers share. The bytes are in the blob store.
CREATE TABLE packs (
    repository TEXT NOT NULL, -- digest
    number BIGINT NOT NULL,
    body TEXT NOT NULL, -- JSON
    PRIMARY KEY (repository, number)
);

-- One row, on PostgreSQL. The blob store has the same id.
CREATE TABLE installation (
    id TEXT PRIMARY KEY
);
