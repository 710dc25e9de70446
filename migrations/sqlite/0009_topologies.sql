CREATE TABLE topologies (
    environment TEXT NOT NULL REFERENCES environments ON DELETE CASCADE,
    pipeline TEXT NOT NULL REFERENCES pipelines (name) ON DELETE CASCADE,
    name TEXT NOT NULL,
    body TEXT NOT NULL, -- JSON
    -- The stage that applied its model. Commands run with that stage's package, labels and variables.
    origin_run BIGINT NOT NULL REFERENCES runs ON DELETE CASCADE,
    origin_stage BIGINT NOT NULL,
    holder BIGINT, -- the attempt that last took it
    changed_at BIGINT NOT NULL,
    PRIMARY KEY (environment, pipeline, name)
);
