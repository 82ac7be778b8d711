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
# Notes that the records of some pieces are to be written again.
UNINDEX = "INSERT OR IGNORE INTO unindexed SELECT DISTINCT tile, substr(date, 1, 4) FROM pieces"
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

_TO_FORMAT_2 = (
    # A piece now says how, and from which revision, it was decoded, so that it can outlive a change of
    # either. `lost` says that its file was not there at the last start.
    "ALTER TABLE pieces RENAME TO former_pieces",
    """CREATE TABLE pieces (
        tile TEXT, product TEXT, granule TEXT, recipe TEXT, date TEXT, revision TEXT NOT NULL,
        digest TEXT NOT NULL, layers TEXT NOT NULL, bytes INTEGER NOT NULL, lost INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (tile, product, granule, recipe, date)) WITHOUT ROWID""",
    # The files of `records.py` that have yet to be written again: a year's index, or the tile's alerts.
    "CREATE TABLE unindexed (tile TEXT, year TEXT, PRIMARY KEY (tile, year)) WITHOUT ROWID",
    *(
        f"""CREATE TRIGGER piece_{event.lower()} AFTER {event} ON pieces BEGIN
            INSERT INTO unindexed VALUES ({row}.tile, substr({row}.date, 1, 4)) ON CONFLICT DO NOTHING; END"""
        for event, row in (("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old"))
    ),
    """INSERT INTO pieces SELECT
        tile, product, granule, coalesce(recipe, ''), old.date, coalesce(stored, ''), digest, layers, bytes, 0
        FROM former_pieces AS old JOIN granules USING (tile, product) WHERE id = granule""",
    "DROP TABLE former_pieces",
    "CREATE INDEX pieces_by_file ON pieces (tile, date, digest)",
    "CREATE INDEX pieces_by_recipe ON pieces (tile, product, recipe)",
    """CREATE TABLE recipes (
        tile TEXT, product TEXT, digest TEXT, content TEXT NOT NULL, PRIMARY KEY (tile, product, digest))""",
    # `missing` is a `Missing`. `stray` says why it is taken to be of another place. `images` counts its
    # dates.
    "ALTER TABLE granules ADD missing INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE granules ADD withdrawn INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE granules ADD stray TEXT",
    "ALTER TABLE granules ADD images INTEGER",
    """UPDATE granules SET images = (SELECT nullif(count(*), 0) FROM pieces
        WHERE (pieces.tile, pieces.product, granule) = (granules.tile, granules.product, id))""",
    "CREATE INDEX granules_missing ON granules (tile, product) WHERE missing",
    "CREATE INDEX granules_stray ON granules (tile) WHERE stray NOT NULL",
    """CREATE TRIGGER granule_withdrawn AFTER UPDATE OF withdrawn ON granules
        WHEN old.withdrawn != new.withdrawn BEGIN
        INSERT INTO unindexed SELECT tile, substr(date, 1, 4) FROM pieces
        WHERE (tile, product, granule) = (new.tile, new.product, new.id) ON CONFLICT DO NOTHING; END""",
    # `zone` is the UTM zone that the catalog states, and `skipped` a `Skipped`. A repeat is skipped for the
    # sake of other granules of its day, so it is unread again as soon as anything becomes of one of them.
    "ALTER TABLE granules ADD zone INTEGER",
    "ALTER TABLE granules ADD skipped TEXT",
    "CREATE INDEX granules_repeated ON granules (tile, product, date) WHERE skipped = 'repeat'",
    """CREATE TRIGGER repeats_reopened AFTER UPDATE OF stored, recipe, missing, withdrawn, zone ON granules
        WHEN new.skipped IS NOT 'repeat' OR old.zone IS NOT new.zone OR EXISTS (SELECT 1 FROM pieces
            WHERE (tile, product, granule, recipe) = (new.tile, new.product, new.id, new.recipe)) BEGIN
        UPDATE granules SET stored = NULL, skipped = NULL WHERE tile = new.tile AND product = new.product
        AND date IN (old.date, new.date) AND skipped = 'repeat'
        AND (id != new.id OR old.zone IS NOT new.zone); END""",
    # `TileRecord` explains these.
    *(f"ALTER TABLE tiles ADD {name} TEXT" for name in ("basis", "made_with", "cause", "progress", "strays")),
    "ALTER TABLE tiles ADD failure TEXT",
    "ALTER TABLE tiles ADD failures INTEGER NOT NULL DEFAULT 0",
    """UPDATE tiles SET made_with = '{"stages": "0.1.0"}', basis = (
        SELECT json_object('recipes', json_group_object(product, recipe)) FROM (
            SELECT product, recipe, max(n) FROM (
                SELECT product, recipe, count(*) AS n FROM pieces WHERE tile = name GROUP BY 1, 2
            ) GROUP BY 1))
        WHERE EXISTS (SELECT 1 FROM results WHERE tile = name)""",
    """UPDATE tiles SET made_with = json_object(
        'stages', '0.1.0', 'inherited_until', (SELECT max(date) FROM pieces WHERE tile = name))
        WHERE EXISTS (SELECT 1 FROM pieces WHERE tile = name)""",
    # What waits for the operator's word: a change of settings, or a large withdrawal.
    """CREATE TABLE holds (
        tile TEXT, kind TEXT, token TEXT NOT NULL, reason TEXT NOT NULL, PRIMARY KEY (tile, kind))""",
    # A tile whose folders have yet to follow a `rename`, or with no `target`, a `remove`.
    "CREATE TABLE moves (tile TEXT PRIMARY KEY, target TEXT)",
    # For each kind of finding, the newest image that it takes in, and why it may differ next time.
    """CREATE TABLE reconciled (
        tile TEXT, kind TEXT, newest TEXT, cause TEXT, PRIMARY KEY (tile, kind)) WITHOUT ROWID""",
    """INSERT INTO reconciled SELECT name, value, reconciled, NULL
        FROM tiles, json_each('["break", "trend", "shift", "drift"]') WHERE reconciled NOT NULL""",
    "UPDATE tiles SET reconciled = NULL",
    "INSERT INTO unindexed SELECT name, 'alerts' FROM tiles",
    "ALTER TABLE results ADD version INTEGER NOT NULL DEFAULT 1",
    # A row is one piece of news, and `message` is the id under which it was sent, alone or with others.
    *(f"ALTER TABLE outbox ADD {name} TEXT" for name in ("tile", "cause", "message")),
    *(f"ALTER TABLE outbox ADD {name} INTEGER NOT NULL DEFAULT 0" for name in ("held", "refused")),
    "ALTER TABLE outbox ADD queued_at REAL",
    "UPDATE outbox SET message = id, queued_at = strftime('%s', json_extract(payload, '$.timestamp'))",
    "CREATE INDEX outbox_delivered ON outbox (notifier, delivered_at)",
    "CREATE INDEX outbox_by_finding ON outbox (finding)",
    # A number that changes with any of a tile's rows in the table `subject`, so that what was worked out from
    # them can be known to hold still. It is random, since a count would repeat after a restore.
    "CREATE TABLE stamps (tile TEXT, subject TEXT, stamp INTEGER, PRIMARY KEY (tile, subject)) WITHOUT ROWID",
    *(
        f"""CREATE TRIGGER {table}_{event.lower()}_stamped AFTER {event} ON {table} BEGIN
            INSERT INTO stamps VALUES ({row}.tile, '{table}', random())
            ON CONFLICT (tile, subject) DO UPDATE SET stamp = random(); END"""
        for table in ("granules", "pieces", "results")
        for event, row in (("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old"))
    ),
    "ALTER TABLE tiles ADD census TEXT",
)

# A tile may have several sources. An empty `source` is that of the tile when it had only one.
_TO_FORMAT_3 = (
    "ALTER TABLE feeds RENAME TO former_feeds",
    """CREATE TABLE feeds (
        tile TEXT, product TEXT, query TEXT, cursor TEXT,
        polled_at REAL, answered_at REAL, audited_at REAL, error TEXT,
        failures INTEGER NOT NULL DEFAULT 0, news_at REAL, quiet_for REAL NOT NULL DEFAULT 0,
        source TEXT NOT NULL DEFAULT '', PRIMARY KEY (tile, product, source))""",
    "INSERT INTO feeds SELECT *, '' FROM former_feeds",
    "DROP TABLE former_feeds",
    "ALTER TABLE granules ADD source TEXT NOT NULL DEFAULT ''",
    "CREATE INDEX granules_by_source ON granules (tile, product, source)",
    # `intake/fallbacks.py` explains this.
    "ALTER TABLE granules ADD ahead TEXT",
)

MIGRATIONS = {
    "001_tables": [
        *(f"CREATE TABLE {each}" for each in _TABLES),
        *(f"CREATE INDEX {each}" for each in _INDICES),
    ],
    "002_nothing_lost": _TO_FORMAT_2,
    "003_several_sources": _TO_FORMAT_3,
}
# tests/states/ keeps a state of each format, which must open for ever.
FORMAT = len(MIGRATIONS)
