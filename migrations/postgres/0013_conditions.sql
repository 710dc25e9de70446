-- JSON: the event that started the run, and the base of a pull request. Definitions and pins also gain fields.
ALTER TABLE runs ADD COLUMN cause TEXT;

-- JSON: an allowed failure, the kind of skip, and the artifacts of a failed attempt.
ALTER TABLE stages ADD COLUMN details TEXT;

-- Set while a stage with `lock` is running.
ALTER TABLE stages ADD COLUMN held_lock TEXT;
CREATE UNIQUE INDEX stages_by_held_lock ON stages (held_lock) WHERE held_lock IS NOT NULL;

-- Set for an artifact with `keep`.
ALTER TABLE uploads ADD COLUMN expires_at BIGINT;
CREATE INDEX uploads_by_expiry ON uploads (expires_at) WHERE expires_at IS NOT NULL;

-- JSON: the pipeline's own retention policy.
ALTER TABLE pipelines ADD COLUMN retention TEXT;
