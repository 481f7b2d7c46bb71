-- Version 1. Times are milliseconds since 1970. Each blob has a format version and a checksum.

-- One row: the last ids that were given, and the first entry that a checkpoint may lack.
CREATE TABLE counters (entry INTEGER, stream INTEGER, alarm INTEGER, unsaved INTEGER) STRICT;
INSERT INTO counters VALUES (0, 0, 0, 1);

-- The columns and ordering rules that stored input refers to.
CREATE TABLE models (id INTEGER PRIMARY KEY, layout BLOB NOT NULL UNIQUE) STRICT;

-- Each stream's checkpoint. It holds the entries up to `covers`. Those up to `began` had another model.
CREATE TABLE streams (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, records INTEGER, began INTEGER, covers INTEGER,
    watch BLOB, engine BLOB
) STRICT;

-- One stream's input and records from one commit. An index would cost a page for each stream in each commit.
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, stream INTEGER, model INTEGER, stored INTEGER, count INTEGER, input BLOB, records BLOB
) STRICT;

-- So the index is written with each checkpoint: the entries since the last, and their rows' fingerprints.
-- `records` came before them, and their rows' stamps run from `earliest` to `latest`.
CREATE TABLE segments (
    id INTEGER PRIMARY KEY, stream INTEGER, records INTEGER, last_entry INTEGER, earliest REAL, latest REAL, data BLOB
) STRICT;
CREATE INDEX segments_in_order ON segments (stream, records);
CREATE INDEX segments_by_time ON segments (stream, latest);

CREATE TABLE events (id INTEGER PRIMARY KEY AUTOINCREMENT, stream TEXT, stored INTEGER, data BLOB) STRICT;
CREATE INDEX events_by_stream ON events (stream);

-- The history of alarms is also their queue: each taker has had those up to its `alarm`.
CREATE TABLE alarms (id INTEGER PRIMARY KEY, stream TEXT, stored INTEGER, data BLOB) STRICT;
CREATE INDEX alarms_by_stream ON alarms (stream);
CREATE TABLE takers (name TEXT PRIMARY KEY, alarm INTEGER) STRICT;
