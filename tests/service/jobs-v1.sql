-- A job database of format version 1, dumped, with readable ids. Never change it.
BEGIN TRANSACTION;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    fingerprint TEXT NOT NULL,
    kind TEXT NOT NULL,
    state TEXT NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    created_at TEXT NOT NULL,
    started_at TEXT,
    finished_at TEXT,
    error TEXT,
    first_root TEXT NOT NULL,
    request TEXT NOT NULL,
    warnings TEXT NOT NULL DEFAULT '[]',
    result TEXT
);
INSERT INTO "jobs" VALUES(1,'was-succeeded',NULL,'3b384b681530d4bacab70c774c6a6b44d2e1322e1bc9349c2d5c7d38b6effa48','fit','succeeded',1,'2026-12-21T15:40:45.307Z','2026-12-21T15:40:45.308Z','2026-12-21T15:40:45.309Z',NULL,'"/lake"','{"kind": "fit", "source": "small.zarr", "target": "y", "intercept": true, "seed": 7}','["A warning."]','{"coef": [1.0, -2.0, 3.0]}');
INSERT INTO "jobs" VALUES(2,'was-failed',NULL,'a74793c7577c92aad7ea6cebb35f3abc32ddb625587e1c51caceeaebc77d351e','fit','failed',1,'2026-12-21T15:40:45.309Z','2026-12-21T15:40:45.309Z','2026-12-21T15:40:45.310Z','"A has no column ''z''."','"/lake"','{"kind": "fit", "source": "small.zarr", "target": "z", "intercept": true, "seed": 7}','[]',NULL);
INSERT INTO "jobs" VALUES(3,'was-cancelled',NULL,'3b384b681530d4bacab70c774c6a6b44d2e1322e1bc9349c2d5c7d38b6effa48','fit','cancelled',0,'2026-12-21T15:40:45.310Z',NULL,'2026-12-21T15:40:45.310Z',NULL,'"/lake"','{"kind": "fit", "source": "small.zarr", "target": "y", "intercept": true, "seed": 7}','[]',NULL);
INSERT INTO "jobs" VALUES(4,'was-running',NULL,'3b384b681530d4bacab70c774c6a6b44d2e1322e1bc9349c2d5c7d38b6effa48','fit','running',1,'2026-12-21T15:40:45.311Z','2026-12-21T15:40:45.311Z',NULL,NULL,'"/lake"','{"kind": "fit", "source": "small.zarr", "target": "y", "intercept": true, "seed": 7}','[]',NULL);
INSERT INTO "jobs" VALUES(5,'was-queued','nightly','3b384b681530d4bacab70c774c6a6b44d2e1322e1bc9349c2d5c7d38b6effa48','fit','queued',0,'2026-12-21T15:40:45.311Z',NULL,NULL,NULL,'"/lake"','{"kind": "fit", "source": "small.zarr", "target": "y", "intercept": true, "seed": 7}','[]',NULL);
INSERT INTO "jobs" VALUES(6,'was-elsewhere',NULL,'3b384b681530d4bacab70c774c6a6b44d2e1322e1bc9349c2d5c7d38b6effa48','fit','queued',0,'2026-12-21T15:40:45.312Z',NULL,NULL,NULL,'"/gone"','{"kind": "fit", "source": "small.zarr", "target": "y", "intercept": true, "seed": 7}','[]',NULL);
CREATE INDEX jobs_by_state ON jobs (state, number);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('jobs',6);
COMMIT;
PRAGMA application_id = 1111969866;
PRAGMA user_version = 1;
