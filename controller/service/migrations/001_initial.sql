-- JSON values: 'site', 'epoch', 'next_task', and 'books' (batteries and clocks at the last save).
CREATE TABLE facts (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE leases (
    first_task INTEGER PRIMARY KEY,  -- point k is task first_task + k
    id         TEXT NOT NULL UNIQUE,
    request    TEXT NOT NULL,        -- JSON
    end_s      REAL NOT NULL,        -- site time
    hosts      TEXT NOT NULL,        -- JSON: a node id or null for each point
    state      TEXT NOT NULL,
    reason     TEXT NOT NULL,
    interrupted INTEGER NOT NULL
);
CREATE INDEX leases_by_state ON leases (state);

CREATE TABLE samples (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    task   INTEGER NOT NULL,
    number INTEGER NOT NULL,
    series INTEGER NOT NULL,
    node   TEXT NOT NULL,
    at     REAL NOT NULL,            -- Unix time, by the controller's clock
    value  TEXT NOT NULL,
    UNIQUE (task, number, series)
);
