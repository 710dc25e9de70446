CREATE TABLE entries (id INTEGER PRIMARY KEY, message TEXT NOT NULL);
INSERT INTO entries (message) VALUES ('Welcome; sign below.');

--//@UNDO
DROP TABLE entries;
