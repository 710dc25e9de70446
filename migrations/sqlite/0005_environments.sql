ALTER TABLE stages ADD COLUMN gate TEXT; -- JSON
ALTER TABLE stages ADD COLUMN asks_for TEXT; -- its environment, from when it may go until a runner has it
CREATE INDEX stages_at_doors ON stages (run_id, asks_for) WHERE asks_for IS NOT NULL;

CREATE TABLE environments (
    name TEXT PRIMARY KEY,
    body TEXT NOT NULL, -- JSON
    holder BIGINT REFERENCES runs ON DELETE SET NULL
);

-- From a run's first attempt in an environment until its stages there have ended. A retry after that is another.
CREATE TABLE deployments (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    environment TEXT NOT NULL REFERENCES environments ON DELETE CASCADE,
    pipeline_id BIGINT NOT NULL REFERENCES pipelines ON DELETE CASCADE,
    run_id BIGINT NOT NULL REFERENCES runs ON DELETE CASCADE,
    number BIGINT NOT NULL,
    rollback_to BIGINT, -- a run's number
    status TEXT NOT NULL,
    approval TEXT, -- JSON
    products TEXT, -- JSON: those of each stage, as they were at its end
    started_at BIGINT NOT NULL,
    finished_at BIGINT
);

CREATE INDEX deployments_by_place ON deployments (environment, pipeline_id, id);
CREATE INDEX deployments_by_run ON deployments (run_id);

-- Each database as the last `migrate` step left it. Only runners reach the databases themselves.
CREATE TABLE schemas (
    environment TEXT NOT NULL REFERENCES environments ON DELETE CASCADE,
    pipeline TEXT NOT NULL REFERENCES pipelines (name) ON DELETE CASCADE,
    path TEXT NOT NULL,
    body TEXT NOT NULL, -- JSON
    PRIMARY KEY (environment, pipeline, path)
);
