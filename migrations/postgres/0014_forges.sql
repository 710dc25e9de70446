-- JSON: whether the run also reports its stages, and comments on its pull request.
ALTER TABLE runs ADD COLUMN reporting TEXT;

-- What a pipeline's forge was last told, and the ids that the forge gave to checks and comments.
CREATE TABLE forge_records (
    pipeline TEXT NOT NULL,
    name TEXT NOT NULL,
    body TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (pipeline, name)
);
CREATE INDEX forge_records_by_expiry ON forge_records (expires_at);
