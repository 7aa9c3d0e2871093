-- gateway.db in format 2. The CA is a throwaway, made for this test. gateway-2.token is its one token.
BEGIN TRANSACTION;
CREATE TABLE ca (key TEXT NOT NULL, certificate TEXT NOT NULL);
INSERT INTO "ca" VALUES('-----BEGIN PRIVATE KEY-----
MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQgWOCpMf0KfwlMMi7O
Q0N8Rk1ZRL/rmakD/8ilw/WaBOGhRANCAATZKmq9zjVS53qj4kct9DS61otW0BDe
XVlCk2kADvpl6uup8zz+LIuf8xELpKLNL3EvM32pTeSqmyeAxiGMW0WN
-----END PRIVATE KEY-----
','-----BEGIN CERTIFICATE-----
MIIBjjCCATSgAwIBAgIRALTACh/cu7bPvspaspMhHCwwCgYIKoZIzj0EAwIwJDEi
MCAGA1UEAwwZcHJveHktc2lkZWNhciBDQSBkNWEyZjU1MDAgFw03NTAxMDEwMDAw
MDBaGA80MDk2MDEwMTAwMDAwMFowJDEiMCAGA1UEAwwZcHJveHktc2lkZWNhciBD
QSBkNWEyZjU1MDBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABNkqar3ONVLneqPi
Ry30NLrWi1bQEN5dWUKTaQAO+mXq66nzPP4si5/zEQukos0vcS8zfalN5KqbJ4DG
IYxbRY2jRTBDMA4GA1UdDwEB/wQEAwIChDAdBgNVHQ4EFgQUdH+pTt5++RVDZNw5
TOMTMibttgEwEgYDVR0TAQH/BAgwBgEB/wIBADAKBggqhkjOPQQDAgNIADBFAiBy
qODKLW2fLBkxbclsl0ydwtawVXi0lBjPfe7OtDupDwIhAOiArVMC6G2wEle9zM36
1mvz0/0dxOFJAfX+k0GMIqul
-----END CERTIFICATE-----
');
CREATE TABLE log (
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, event TEXT NOT NULL, identity TEXT NOT NULL, detail TEXT NOT NULL
);
INSERT INTO "log" VALUES(1,'2026-12-20T00:08:39Z','token','sv::web::*','token ca64cef6c2d05ff7fbf8bf24595874ec, valid until 2126-12-21T00:08:39Z, uses: 2, tags: {"tenant":"acme"}, by uid 0');
INSERT INTO "log" VALUES(2,'2026-12-20T00:08:39Z','enrollment','sv::web::a','token ca64cef6c2d05ff7fbf8bf24595874ec, key sha256/HJYFA79s/P1LaJ9NvTGQNggWXAUhiI2WNcUQlXM2NOc=, from 127.0.0.1');
INSERT INTO "log" VALUES(3,'2026-12-20T00:08:41Z','tags','sv::web::a','now {"env":"prod","tenant":"acme"}, by uid 0');
CREATE TABLE nodes (identity TEXT PRIMARY KEY, record TEXT NOT NULL);
INSERT INTO "nodes" VALUES('sv::web::a','{"key":"sha256/HJYFA79s/P1LaJ9NvTGQNggWXAUhiI2WNcUQlXM2NOc=","next_key":null,"replaced_keys":[],"expires":2113085320000,"revoked":null,"report":{"version":"0.1.0","backends":[],"labels":{"region":"eu"},"facts":{"os":"linux","arch":"x86_64","version":"0.1.0","cpus":2,"memory_bytes":25276174336,"load":3.61,"free_disk_bytes":54520815616},"tools":[],"free_slots":null},"last_seen":1797725319336}');
CREATE TABLE redemptions (token TEXT NOT NULL, key TEXT NOT NULL, identity TEXT NOT NULL, PRIMARY KEY (token, key));
INSERT INTO "redemptions" VALUES('ca64cef6c2d05ff7fbf8bf24595874ec','sha256/HJYFA79s/P1LaJ9NvTGQNggWXAUhiI2WNcUQlXM2NOc=','sv::web::a');
CREATE TABLE tags (identity TEXT PRIMARY KEY, tags TEXT NOT NULL);
INSERT INTO "tags" VALUES('sv::web::a','{"env":"prod","tenant":"acme"}');
CREATE TABLE token_terms (token TEXT PRIMARY KEY, uses_left INTEGER NOT NULL, tags TEXT NOT NULL, author TEXT NOT NULL);
INSERT INTO "token_terms" VALUES('ca64cef6c2d05ff7fbf8bf24595874ec',1,'{"tenant":"acme"}','uid 0');
CREATE TABLE tokens (
    id TEXT PRIMARY KEY, identity TEXT NOT NULL, expires INTEGER NOT NULL,
    used INTEGER, used_for_key TEXT, withdrawn INTEGER
);
INSERT INTO "tokens" VALUES('ca64cef6c2d05ff7fbf8bf24595874ec','sv::web::*',4953485319200,NULL,NULL,NULL);
CREATE TRIGGER log_is_never_changed BEFORE UPDATE ON log BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
CREATE TRIGGER log_is_never_cut BEFORE DELETE ON log BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
CREATE INDEX tokens_by_identity ON tokens (identity);
COMMIT;
PRAGMA user_version = 2;
