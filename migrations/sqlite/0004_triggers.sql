ALTER TABLE pipelines ADD COLUMN added_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE pipelines ADD COLUMN paused_by TEXT;
ALTER TABLE pipelines ADD COLUMN main_ref TEXT; -- the branch that is built when none is named
ALTER TABLE pipelines ADD COLUMN trouble TEXT; -- why the last look at its source failed

ALTER TABLE runs ADD COLUMN git_ref TEXT;
ALTER TABLE runs ADD COLUMN upstream TEXT; -- JSON
ALTER TABLE runs ADD COLUMN feeds BIGINT NOT NULL DEFAULT 0; -- whether downstream pipelines may take it
ALTER TABLE runs ADD COLUMN reports_status BIGINT NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN unapproved BIGINT NOT NULL DEFAULT 0;
-- Follows from the stages, and is here to be searched by. Null for a run from before this column.
ALTER TABLE runs ADD COLUMN status TEXT;
CREATE INDEX runs_by_ref ON runs (pipeline_id, git_ref, number);

-- Each ref as the pipeline last dealt with it. A ref that differs from this has moved.
CREATE TABLE seen_refs (
    pipeline_id BIGINT NOT NULL REFERENCES pipelines ON DELETE CASCADE,
    name TEXT NOT NULL,
    commit_id TEXT NOT NULL,
    verdict TEXT, -- what was done about it; null if it stood there before the pipeline watched it
    PRIMARY KEY (pipeline_id, name)
);

-- Every slot of the schedule up to this time has been dealt with.
CREATE TABLE schedule_marks (
    pipeline_id BIGINT NOT NULL REFERENCES pipelines ON DELETE CASCADE,
    schedule TEXT NOT NULL, -- digest
    done_until BIGINT NOT NULL,
    PRIMARY KEY (pipeline_id, schedule)
);

CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    pipeline_id BIGINT NOT NULL REFERENCES pipelines ON DELETE CASCADE,
    repository TEXT NOT NULL,
    received_at BIGINT NOT NULL,
    body TEXT NOT NULL, -- JSON: the forge, its id for the delivery, and the hints
    outcomes TEXT -- JSON; null until the repository has been looked at
);

CREATE INDEX deliveries_by_repository ON deliveries (repository, id);
CREATE INDEX open_deliveries ON deliveries (id) WHERE outcomes IS NULL;

-- What must leave the server, written with the change that caused it. Each pipeline's go in order.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    pipeline TEXT NOT NULL,
    message TEXT NOT NULL, -- JSON
    created_at BIGINT NOT NULL,
    tries BIGINT NOT NULL DEFAULT 0,
    due_at BIGINT, -- null once it has been given up
    error TEXT
);

CREATE INDEX outbox_lanes ON outbox (pipeline, id);
