"""The ledger's tables. A released migration is never edited: a change is one more."""

_TABLES = (
    # One product's listing for one tile. `query` is a digest of what was asked: the cursor is for that alone.
    """feeds (
        tile TEXT, product TEXT, query TEXT, cursor TEXT,
        polled_at REAL, answered_at REAL, audited_at REAL, error TEXT,
        failures INTEGER NOT NULL DEFAULT 0, news_at REAL, quiet_for REAL NOT NULL DEFAULT 0,
        PRIMARY KEY (tile, product))""",
    # `reconciled` is the date of the newest image that the findings take in.
    """tiles (
        name TEXT PRIMARY KEY, grid TEXT, error TEXT, stages TEXT NOT NULL DEFAULT '{}', reconciled TEXT)""",
    # `recipe` says how the pieces were decoded. `surveyed` and `stored` are the revisions last opened.
    """granules (
        tile TEXT, product TEXT, id TEXT, slot TEXT NOT NULL, version TEXT NOT NULL, revision TEXT NOT NULL,
        date TEXT, one_date INTEGER NOT NULL, assets TEXT NOT NULL, reflectance_offset REAL,
        footprint TEXT, surveyed TEXT, recipe TEXT, stored TEXT,
        error TEXT, attempts INTEGER NOT NULL DEFAULT 0, retry_at REAL NOT NULL DEFAULT 0,
        PRIMARY KEY (tile, product, id))""",
    """pieces (
        tile TEXT, product TEXT, granule TEXT, date TEXT, digest TEXT NOT NULL, layers TEXT NOT NULL,
        bytes INTEGER NOT NULL,
        PRIMARY KEY (tile, product, granule, date)) WITHOUT ROWID""",
    # Pieces that no longer count. Their files stay until no job can be reading them.
    """retired (tile TEXT, date TEXT, digest TEXT, PRIMARY KEY (tile, date, digest)) WITHOUT ROWID""",
    """results (
        tile TEXT, stage TEXT, key TEXT, fingerprint TEXT NOT NULL, digest TEXT, files TEXT NOT NULL,
        error TEXT, bytes INTEGER NOT NULL DEFAULT 0, value TEXT,
        PRIMARY KEY (tile, stage, key))""",
    """findings (
        id TEXT PRIMARY KEY, tile TEXT, kind TEXT NOT NULL, topic TEXT NOT NULL, state TEXT NOT NULL,
        date TEXT NOT NULL, summary TEXT NOT NULL, geometry TEXT, details TEXT NOT NULL)""",
    # What a receiver's last message said of a finding.
    """told (
        notifier TEXT, finding TEXT, state TEXT NOT NULL, hectares REAL,
        PRIMARY KEY (notifier, finding)) WITHOUT ROWID""",
    """outbox (
        id TEXT PRIMARY KEY, notifier TEXT NOT NULL, finding TEXT NOT NULL, payload TEXT NOT NULL,
        attempts INTEGER NOT NULL DEFAULT 0, retry_at REAL NOT NULL DEFAULT 0, error TEXT,
        delivered_at REAL)""",
)


# A query uses these two indices only if it spells their expressions in the same way.
READ_BY = "coalesce(CASE WHEN stored IS revision THEN recipe END, '')"
HAS_PRODUCTS = "instr(files, '\"products/')"
_INDICES = (
    "pieces_by_file ON pieces (tile, date, digest)",
    "granules_by_slot ON granules (tile, product, slot)",
    f"granules_by_recipe ON granules (tile, product, {READ_BY})",
    "granules_failed ON granules (tile, retry_at) WHERE error NOT NULL",
    "results_sizes ON results (tile, stage, bytes)",
    "results_failed ON results (tile) WHERE error NOT NULL",
    f"results_with_products ON results (tile) WHERE {HAS_PRODUCTS}",
    "findings_by_kind ON findings (kind, tile)",
    "outbox_waiting ON outbox (notifier) WHERE delivered_at IS NULL",
)

MIGRATIONS = {
    "001_tables": [
        *(f"CREATE TABLE {each}" for each in _TABLES),
        *(f"CREATE INDEX {each}" for each in _INDICES),
    ],
}
# tests/states/ keeps a state of each format, which must open for ever.
FORMAT = len(MIGRATIONS)
