package main

// Pebble 1.1, which Kubo 0.31 to 0.34 had. Pebble 2 neither writes nor opens the format major versions below 13.
// A program can hold only one version of go-ds-pebble, so this makes the calls that its version 0.4 made.

import (
	"context"

	"github.com/cockroachdb/pebble"
	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	logging "github.com/ipfs/go-log/v2"
)

type pebble1Engine struct {
	// It is nil, and stands for the methods that the driver never calls.
	ds.Batching
	db *pebble.DB
}

func openPebble1(s settings) engine {
	options := pebble.Options{FormatMajorVersion: pebble.FormatMajorVersion(s.format), Logger: logging.Logger("pebble")}
	if s.tiny {
		options.MemTableSize = 64 << 10
		options.LBaseMaxBytes = 8 << 10
		options.MaxManifestFileSize = 4 << 10
		options.Experimental.LevelMultiplier = 3
		for range 7 {
			options.Levels = append(options.Levels, pebble.LevelOptions{TargetFileSize: 8 << 10, BlockSize: 512, IndexBlockSize: 128})
		}
	}
	return pebble1Engine{db: must(pebble.Open(s.folder, &options))}
}

func (e pebble1Engine) store() ds.Batching { return e }

func (e pebble1Engine) flush() { check(e.db.Flush()) }

func (e pebble1Engine) compact(from, to string) {
	check(e.db.Compact([]byte(from), pebbleEnd(to), false))
}

func (e pebble1Engine) stats() (s stats) {
	for _, tables := range must(e.db.SSTables()) {
		s.Levels = append(s.Levels, len(tables))
	}
	return s
}

func (e pebble1Engine) Put(_ context.Context, key ds.Key, value []byte) error {
	return e.db.Set(key.Bytes(), value, pebble.NoSync)
}

func (e pebble1Engine) Delete(_ context.Context, key ds.Key) error {
	return e.db.Delete(key.Bytes(), pebble.NoSync)
}

func (e pebble1Engine) Sync(context.Context, ds.Key) error { return e.db.LogData(nil, pebble.Sync) }

func (e pebble1Engine) Close() error {
	e.flush()
	return e.db.Close()
}

// Gives all entries, whatever the query.
func (e pebble1Engine) Query(_ context.Context, q query.Query) (query.Results, error) {
	var entries []query.Entry
	rows := must(e.db.NewIter(nil))
	for rows.First(); rows.Valid(); rows.Next() {
		entries = append(entries, query.Entry{Key: string(rows.Key()), Value: append([]byte{}, rows.Value()...)})
	}
	return query.ResultsWithEntries(q, entries), rows.Close()
}

func (e pebble1Engine) Batch(context.Context) (ds.Batch, error) {
	return pebble1Batch{e.db.NewBatch()}, nil
}

type pebble1Batch struct{ batch *pebble.Batch }

func (b pebble1Batch) Put(_ context.Context, key ds.Key, value []byte) error {
	return b.batch.Set(key.Bytes(), value, pebble.NoSync)
}

func (b pebble1Batch) Delete(_ context.Context, key ds.Key) error {
	return b.batch.Delete(key.Bytes(), pebble.NoSync)
}

func (b pebble1Batch) Commit(context.Context) error { return b.batch.Commit(pebble.NoSync) }
