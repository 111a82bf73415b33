PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE batches (
    point TEXT, number INTEGER, trials INTEGER, names TEXT, columns BLOB, PRIMARY KEY (point, number, trials));
INSERT INTO "batches" VALUES('2c92478f8d33c83043897e4d1fb6e7e897a8f5650d21d91c4f1e60b7c77f8aa6',0,2,'[["bound", "mse"]]',X'789C6360008107F60C501A000D06023F');
COMMIT;
