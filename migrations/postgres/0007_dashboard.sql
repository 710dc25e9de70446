ALTER TABLE runners ADD COLUMN drained_by TEXT;

-- Before and after these two, the runner was moving files.
ALTER TABLE attempts ADD COLUMN work_started_at BIGINT;
ALTER TABLE attempts ADD COLUMN work_finished_at BIGINT;

-- Milliseconds, set when a run ends. They follow from the stages, and are here to be charted.
ALTER TABLE runs ADD COLUMN build_time BIGINT;
ALTER TABLE runs ADD COLUMN queue_time BIGINT;
ALTER TABLE runs ADD COLUMN feedback_time BIGINT;
ALTER TABLE deployments ADD COLUMN lead_time BIGINT;

CREATE INDEX main_runs ON runs (pipeline_id, number) WHERE feeds = 1;
CREATE INDEX blocked_stages ON stages (run_id) WHERE status = 'blocked';
CREATE INDEX deployments_by_time ON deployments (environment, id);

-- A run's own commit, and those since the run before.
CREATE TABLE run_commits (
    run_id BIGINT NOT NULL REFERENCES runs ON DELETE CASCADE,
    commit_id TEXT NOT NULL,
    committed_at BIGINT NOT NULL,
    PRIMARY KEY (run_id, commit_id)
);

CREATE INDEX runs_with_commit ON run_commits (commit_id);
