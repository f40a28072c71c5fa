ALTER TABLE leases ADD revision INTEGER NOT NULL DEFAULT 1;
ALTER TABLE leases ADD unused_s REAL NOT NULL DEFAULT 0;      -- of a lease that was cut short
ALTER TABLE leases ADD crashed_on TEXT NOT NULL DEFAULT '{}'; -- JSON: node ids by point
ALTER TABLE leases ADD left_out TEXT NOT NULL DEFAULT '[]';   -- JSON: points
-- JSON: the nodes that may hold output, each with the lineage that ran it, or 0 before any did.
ALTER TABLE leases ADD senders TEXT NOT NULL DEFAULT '{}';
UPDATE leases
SET senders = (
    SELECT json_group_object(host.value, coalesce(boot, 0))
    FROM json_each(hosts) AS host LEFT JOIN batches ON node = host.value WHERE host.value NOT NULL
)
WHERE state IN ('deploying', 'running', 'degraded', 'ending', 'expired');
-- JSON: each [point, node] that has ever been placed. Output from any other is refused.
ALTER TABLE leases ADD placed TEXT NOT NULL DEFAULT '[]';
UPDATE leases
SET placed = (
    SELECT json_group_array(json_array(point, node)) FROM (
        SELECT key AS point, value AS node FROM json_each(hosts) WHERE value NOT NULL
        UNION SELECT task - first_task, node FROM samples WHERE lease = first_task
    )
);

-- From here on, samples.value is a BLOB where it is not UTF-8, and `bytes` counts files and logs.
ALTER TABLE data_totals ADD altered INTEGER NOT NULL DEFAULT 0;
ALTER TABLE data_totals ADD cuts INTEGER NOT NULL DEFAULT 0;
ALTER TABLE data_totals ADD files INTEGER NOT NULL DEFAULT 0;
ALTER TABLE data_totals ADD lost_files INTEGER NOT NULL DEFAULT 0;
ALTER TABLE data_totals ADD pruned_files INTEGER NOT NULL DEFAULT 0;
ALTER TABLE data_totals ADD lost_lines INTEGER NOT NULL DEFAULT 0;
ALTER TABLE data_totals ADD last_error_at REAL;  -- Unix time at which it arrived

-- The node's clock in that batch, and the Unix time at which it read 0.
ALTER TABLE batches ADD clock_ms INTEGER NOT NULL DEFAULT 0;
ALTER TABLE batches ADD zero_ms INTEGER NOT NULL DEFAULT 0;

CREATE TABLE points (
    task    INTEGER PRIMARY KEY,
    lease   INTEGER NOT NULL,
    last_at REAL,                       -- Unix time of its latest sample or file
    done    INTEGER NOT NULL DEFAULT 0  -- the revision whose program exited with 0
);
CREATE INDEX points_by_lease ON points (lease);
INSERT INTO points (task, lease, last_at) SELECT task, lease, max(at) FROM samples GROUP BY task;

CREATE TABLE logs (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    lease  INTEGER NOT NULL,
    task   INTEGER NOT NULL,
    series INTEGER,           -- null, like the number, for the controller's own lines
    number INTEGER,
    node   TEXT,
    at     REAL NOT NULL,
    source TEXT NOT NULL,     -- program, agent or controller
    text   TEXT NOT NULL,
    skipped INTEGER NOT NULL, -- lines that were left out before it
    UNIQUE (task, series, number)
);
CREATE INDEX logs_by_lease ON logs (lease);

-- Only whole files, in the order in which they became so.
CREATE TABLE files (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    lease  INTEGER NOT NULL,
    task   INTEGER NOT NULL,
    file   INTEGER NOT NULL,  -- the node's number for it
    node   TEXT NOT NULL,
    at     REAL NOT NULL,
    name   TEXT NOT NULL,
    size   INTEGER NOT NULL,
    digest TEXT NOT NULL,     -- SHA-256
    UNIQUE (task, file)
);
CREATE INDEX files_by_lease ON files (lease);

-- The content of those, and of files that are still on their way.
CREATE TABLE file_parts (
    lease INTEGER NOT NULL,
    task  INTEGER NOT NULL,
    file  INTEGER NOT NULL,
    start INTEGER NOT NULL,
    node  TEXT NOT NULL,
    data  BLOB NOT NULL,
    UNIQUE (lease, task, file, start)
);

-- JSON: each run that has not ended as [number, start_s, end_s, for each point its [host, to_s]s].
-- Empty for a lease that runs once, has begun, and has no hand-over ahead.
ALTER TABLE leases ADD plan TEXT NOT NULL DEFAULT '[]';
ALTER TABLE leases ADD extended_s REAL NOT NULL DEFAULT 0;  -- the past runs of a repeat
ALTER TABLE leases ADD gives_up_s REAL;  -- while it waits in the queue
UPDATE leases SET gives_up_s = end_s WHERE state = 'queued';
ALTER TABLE leases ADD keep_alive_s REAL;  -- it lapses after this long a silence of its holder

CREATE TABLE arrivals (
    number  INTEGER PRIMARY KEY,
    points  INTEGER NOT NULL,  -- of all arrivals so far
    at_s    REAL NOT NULL,     -- site time
    request TEXT NOT NULL      -- JSON, without its settings
);
