-- gateway.db in format 1. The CA is a throwaway, made for this test.
BEGIN TRANSACTION;
CREATE TABLE ca (key TEXT NOT NULL, certificate TEXT NOT NULL);
INSERT INTO "ca" VALUES('-----BEGIN PRIVATE KEY-----
MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQg8hBCMMzKhTQARya3
xL3AIJ68lQdLTM4nT8ao1fhgDLChRANCAARANfq+9m/UYLfpbJw9iFdNSyRWk97m
pLVNXJVb0wxjf/6p9z2Q9a6epRQjeWxWnxcL5Tjg9xZd6I0AvbHJhCYX
-----END PRIVATE KEY-----
','-----BEGIN CERTIFICATE-----
MIIBjTCCATSgAwIBAgIRAOaykL0QY5ukxvVSVl6EyB4wCgYIKoZIzj0EAwIwJDEi
MCAGA1UEAwwZcHJveHktc2lkZWNhciBDQSBkZTU1YzZmZjAgFw03NTAxMDEwMDAw
MDBaGA80MDk2MDEwMTAwMDAwMFowJDEiMCAGA1UEAwwZcHJveHktc2lkZWNhciBD
QSBkZTU1YzZmZjBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABEA1+r72b9Rgt+ls
nD2IV01LJFaT3uaktU1clVvTDGN//qn3PZD1rp6lFCN5bFafFwvlOOD3Fl3ojQC9
scmEJhejRTBDMA4GA1UdDwEB/wQEAwIChDAdBgNVHQ4EFgQUE1KWzARlw0lrH1XJ
zfEB7anbgXcwEgYDVR0TAQH/BAgwBgEB/wIBADAKBggqhkjOPQQDAgNHADBEAiAE
iWDYM9F66Rr6ZI05IQ6slpDusf0RNMybiCsRwU1WVwIgVUfna+wyfPWAc3BQYiAp
fXb/Wkg50Tx+9RqcCXRk2A0=
-----END CERTIFICATE-----
');
CREATE TABLE log (
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, event TEXT NOT NULL, identity TEXT NOT NULL, detail TEXT NOT NULL
);
INSERT INTO "log" VALUES(1,'2026-12-18T23:23:42Z','token','sv::db::one','token 7473e464d255e882ff26c65782c97861, valid until 2026-12-18T23:38:42Z, by uid 0');
INSERT INTO "log" VALUES(2,'2026-12-18T23:23:42Z','enrollment','sv::db::one','token 7473e464d255e882ff26c65782c97861, key sha256/dZj3yNYnQVsPKha0cxAbbyucYf7kK//g58Xqm8O3/bE=, from 127.0.0.1');
INSERT INTO "log" VALUES(3,'2026-12-18T23:23:43Z','rotation','sv::db::one','key sha256/6EZ4vquHEo2uN8nw+BCk4kAbcke/xujmY9XQ4IjsGC4=, in place of sha256/dZj3yNYnQVsPKha0cxAbbyucYf7kK//g58Xqm8O3/bE=');
INSERT INTO "log" VALUES(4,'2026-12-18T23:23:43Z','token','sv::db::two','token 5a3370cb0020aae229f930b0c3b843cf, valid until 2026-12-18T23:38:43Z, by uid 0');
INSERT INTO "log" VALUES(5,'2026-12-18T23:23:43Z','enrollment','sv::db::two','token 5a3370cb0020aae229f930b0c3b843cf, key sha256/ktuINzTmRdR35xHHVj6O5oym7AvB8z0bzQSq53AJsF8=, from 127.0.0.1');
INSERT INTO "log" VALUES(6,'2026-12-18T23:23:44Z','revocation','sv::db::two','0 open tokens withdrawn, by uid 0');
CREATE TABLE nodes (identity TEXT PRIMARY KEY, record TEXT NOT NULL);
INSERT INTO "nodes" VALUES('sv::db::one','{"key":"sha256/6EZ4vquHEo2uN8nw+BCk4kAbcke/xujmY9XQ4IjsGC4=","next_key":null,"replaced_keys":[["sha256/dZj3yNYnQVsPKha0cxAbbyucYf7kK//g58Xqm8O3/bE=",1797636253479]],"expires":2112996224000,"revoked":null,"report":{"version":"0.1.0","backends":["api"],"labels":{"region":"eu"}},"last_seen":1797636222545}');
INSERT INTO "nodes" VALUES('sv::db::two','{"key":"sha256/ktuINzTmRdR35xHHVj6O5oym7AvB8z0bzQSq53AJsF8=","next_key":null,"replaced_keys":[],"expires":2112996224000,"revoked":1797636224495,"report":{"version":"0.1.0","backends":["api"],"labels":{"region":"eu"}},"last_seen":1797636223594}');
CREATE TABLE tokens (
    id TEXT PRIMARY KEY, identity TEXT NOT NULL, expires INTEGER NOT NULL,
    used INTEGER, used_for_key TEXT, withdrawn INTEGER
);
INSERT INTO "tokens" VALUES('7473e464d255e882ff26c65782c97861','sv::db::one',1797637122411,1797636222486,'sha256/dZj3yNYnQVsPKha0cxAbbyucYf7kK//g58Xqm8O3/bE=',NULL);
INSERT INTO "tokens" VALUES('5a3370cb0020aae229f930b0c3b843cf','sv::db::two',1797637123510,1797636223553,'sha256/ktuINzTmRdR35xHHVj6O5oym7AvB8z0bzQSq53AJsF8=',NULL);
CREATE TRIGGER log_is_never_changed BEFORE UPDATE ON log BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
CREATE TRIGGER log_is_never_cut BEFORE DELETE ON log BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
COMMIT;
PRAGMA user_version = 1;
