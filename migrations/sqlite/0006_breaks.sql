ALTER TABLE runs ADD COLUMN watched BIGINT NOT NULL DEFAULT 0; -- whether its stages open and close breaks
ALTER TABLE stages ADD COLUMN name TEXT;
ALTER TABLE stages ADD COLUMN yields BIGINT NOT NULL DEFAULT 0; -- whether all other stages go before it
DROP INDEX queue;
CREATE INDEX queue ON stages (runs_on, yields, queued_at, run_id, position) WHERE status = 'queued';

CREATE TABLE breaks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    pipeline TEXT NOT NULL REFERENCES pipelines (name) ON DELETE CASCADE,
    git_ref TEXT NOT NULL, -- empty without a source
    stage TEXT NOT NULL,
    kind TEXT NOT NULL,
    body TEXT NOT NULL, -- JSON
    salt TEXT NOT NULL, -- of the links that claim it
    closed_at BIGINT,
    is_settled BIGINT NOT NULL DEFAULT 0 -- it is closed, and all have been told
);

CREATE UNIQUE INDEX open_breaks ON breaks (pipeline, git_ref, stage, kind) WHERE closed_at IS NULL;
CREATE INDEX unsettled_breaks ON breaks (id) WHERE is_settled = 0;
CREATE INDEX breaks_by_pipeline ON breaks (pipeline, id);

-- Each recipient's messages go in order, and wait for no other's. Those about a break are kept once delivered.
ALTER TABLE outbox ADD COLUMN lane TEXT NOT NULL DEFAULT '';
ALTER TABLE outbox ADD COLUMN break_id BIGINT REFERENCES breaks ON DELETE CASCADE;
CREATE INDEX outbox_by_break ON outbox (break_id) WHERE break_id IS NOT NULL;
CREATE INDEX outbox_due ON outbox (pipeline, lane, id) WHERE due_at IS NOT NULL;

CREATE TABLE test_batches (
    attempt_id BIGINT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    batch BIGINT NOT NULL,
    outcomes TEXT NOT NULL, -- for each case a letter and a key, so that a history needs no JSON
    cases TEXT NOT NULL, -- JSON
    PRIMARY KEY (attempt_id, batch)
);

CREATE TABLE flaky_tests (
    pipeline TEXT NOT NULL REFERENCES pipelines (name) ON DELETE CASCADE,
    stage TEXT NOT NULL,
    test TEXT NOT NULL,
    version TEXT NOT NULL, -- the commit, or without a source the run's number
    seen_at BIGINT NOT NULL,
    PRIMARY KEY (pipeline, stage, test, version)
);

CREATE TABLE quarantines (
    pipeline TEXT NOT NULL REFERENCES pipelines (name) ON DELETE CASCADE,
    test TEXT NOT NULL,
    set_by TEXT NOT NULL,
    reason TEXT,
    ends_at BIGINT NOT NULL,
    PRIMARY KEY (pipeline, test)
);

ALTER TABLE runs ADD COLUMN commit_id TEXT;
CREATE INDEX runs_by_commit ON runs (commit_id);
