-- The daemon's database, format version 1. `tables.rs` defines steps, entries, checkpoints and segments. The
-- columns `stored` are in milliseconds since 1970. Each blob has a format version and a checksum.

-- A single row: the latest id of an entry, a stream and an alarm. `unsaved` is the lowest id of an entry that
-- its stream's checkpoint may not include.
CREATE TABLE counters (entry INTEGER, stream INTEGER, alarm INTEGER, unsaved INTEGER) STRICT;
INSERT INTO counters VALUES (0, 0, 0, 1);

-- The column names and ordering rules that are needed to decode stored input.
CREATE TABLE models (id INTEGER PRIMARY KEY, layout BLOB NOT NULL UNIQUE) STRICT;

-- Each stream's latest checkpoint, which includes the entries up to the id `covers`. The entries up to the id
-- `began` were made with another model. `watch` holds the alarm state and the duplicate detector.
CREATE TABLE streams (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, records INTEGER, began INTEGER, covers INTEGER,
    watch BLOB, engine BLOB
) STRICT;

-- One stream's input and its `count` records from one commit. The table has no index by stream, because each
-- commit would have to write one index page for each stream.
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, stream INTEGER, model INTEGER, stored INTEGER, count INTEGER, input BLOB, records BLOB
) STRICT;

-- The index of `entries`, written with each checkpoint. `data` lists the stream's entries since its previous
-- checkpoint, and the fingerprints of their rows. `records` is the number of the stream's records before the
-- segment. `earliest` and `latest` bound the rows' timestamps, in seconds.
CREATE TABLE segments (
    id INTEGER PRIMARY KEY, stream INTEGER, records INTEGER, last_entry INTEGER, earliest REAL, latest REAL, data BLOB
) STRICT;
CREATE INDEX segments_in_order ON segments (stream, records);
CREATE INDEX segments_by_time ON segments (stream, latest);

CREATE TABLE events (id INTEGER PRIMARY KEY AUTOINCREMENT, stream TEXT, stored INTEGER, data BLOB) STRICT;
CREATE INDEX events_by_stream ON events (stream);

-- The history of alarms is also their delivery queue. `takers` holds, for each alarm sink, the id of the last
-- alarm that was delivered to it.
CREATE TABLE alarms (id INTEGER PRIMARY KEY, stream TEXT, stored INTEGER, data BLOB) STRICT;
CREATE INDEX alarms_by_stream ON alarms (stream);
CREATE TABLE takers (name TEXT PRIMARY KEY, alarm INTEGER) STRICT;
