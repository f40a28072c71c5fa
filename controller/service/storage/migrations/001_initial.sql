-- JSON values: 'site', 'epoch', 'next_task', 'excluded', 'drained', 'promised', and
-- 'books' (batteries and clocks at the last save).
CREATE TABLE facts (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE leases (
    first_task INTEGER PRIMARY KEY,  -- point k is task first_task + k
    id         TEXT NOT NULL UNIQUE,
    request    TEXT NOT NULL,        -- JSON
    end_s      REAL NOT NULL,        -- site time: of its end, or of giving up in the queue
    hosts      TEXT NOT NULL,        -- JSON: a node id or null for each point
    state      TEXT NOT NULL,
    reason     TEXT NOT NULL,
    interrupted INTEGER NOT NULL,
    tenant     TEXT NOT NULL,
    duration_s REAL NOT NULL         -- as granted, with extensions; 0 if never admitted
);
CREATE INDEX leases_by_state ON leases (state);
CREATE INDEX leases_by_end ON leases (end_s);

CREATE TABLE samples (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    lease  INTEGER NOT NULL,         -- its first_task
    task   INTEGER NOT NULL,
    number INTEGER NOT NULL,
    series INTEGER NOT NULL,
    node   TEXT NOT NULL,
    at     REAL NOT NULL,            -- Unix time, by the controller's clock
    value  TEXT NOT NULL,
    UNIQUE (task, number, series)
);
CREATE INDEX samples_by_lease ON samples (lease);

CREATE TABLE data_totals (
    lease      INTEGER PRIMARY KEY,
    stored     INTEGER NOT NULL,
    bytes      INTEGER NOT NULL,
    dropped    INTEGER NOT NULL,
    lost       INTEGER NOT NULL,
    pruned     INTEGER NOT NULL DEFAULT 0,
    last_error TEXT NOT NULL
);

-- The last batch stored from each node, so that a repeat of it counts nothing twice.
CREATE TABLE batches (
    node  TEXT PRIMARY KEY,
    boot  INTEGER NOT NULL,
    batch INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE programs (
    digest TEXT PRIMARY KEY,  -- SHA-256
    code   BLOB NOT NULL
);

CREATE TABLE events (
    cursor  INTEGER PRIMARY KEY AUTOINCREMENT,
    at      REAL NOT NULL,     -- Unix time
    level   INTEGER NOT NULL,  -- 0 info, 1 warning, 2 error
    event   TEXT NOT NULL,
    request TEXT,
    nodes   TEXT NOT NULL,     -- those that it names, as /a/b/
    tenant  TEXT,
    fields  TEXT NOT NULL      -- JSON
);

CREATE TABLE tenants (
    name         TEXT PRIMARY KEY,
    token_digest TEXT UNIQUE,   -- SHA-256; null once revoked
    quota        TEXT NOT NULL  -- JSON
) WITHOUT ROWID;

-- What each tenant's leases have used, plus what those that run are still promised.
CREATE TABLE usage (
    tenant   TEXT PRIMARY KEY,
    energy_j REAL NOT NULL,
    point_s  REAL NOT NULL
) WITHOUT ROWID;
