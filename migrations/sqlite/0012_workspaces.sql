-- JSON: which entries of the artifact were hard links. Pins and breaks also gain fields in their JSON.
ALTER TABLE uploads ADD COLUMN hard_links TEXT;

-- A cache of this version belongs to a family: the caches of the same paths. Those of earlier runners have none.
ALTER TABLE caches ADD COLUMN family TEXT;
ALTER TABLE caches ADD COLUMN details TEXT; -- JSON: its key, its blob and the commit at which it was saved
CREATE INDEX caches_by_family ON caches (family);

-- Set if the chunk's blob is compressed. Any short chunk may now be in `tail`.
ALTER TABLE log_chunks ADD COLUMN compressed_size BIGINT;

-- The logs that have chunks to join. The revision goes up with each request, so that none is lost.
CREATE TABLE log_compactions (
    attempt_id BIGINT PRIMARY KEY REFERENCES attempts ON DELETE CASCADE,
    revision BIGINT NOT NULL
);
