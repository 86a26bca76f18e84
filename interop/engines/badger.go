package main

import (
	"time"

	"github.com/dgraph-io/badger"
	ds "github.com/ipfs/go-datastore"
	badgerds "github.com/ipfs/go-ds-badger"
)

type badgerEngine struct {
	*badgerds.Datastore
	folder  string
	options badgerds.Options
}

func openBadger(s settings) engine {
	options := badgerds.DefaultOptions
	// As in Kubo's profile.
	options.SyncWrites = false
	if s.tiny {
		options.MaxTableSize = 32 << 10
		options.LevelOneSize = 16 << 10
		options.LevelSizeMultiplier = 3
		options.ValueThreshold = 200
		options.ValueLogFileSize = 1 << 20
		options.ValueLogMaxEntries = 150
		options.GcDiscardRatio = 0.01
		// Badger looks for work once a second, and a writer would spend most of a run waiting for that.
		options.NumLevelZeroTablesStall = 1000
	}
	return &badgerEngine{must(badgerds.NewDatastore(s.folder, &options)), s.folder, options}
}

func (e *badgerEngine) store() ds.Batching { return e.Datastore }

func (e *badgerEngine) putExpiring(put entry, seconds int) {
	check(e.PutWithTTL(ctx, ds.RawKey(put.Key), put.Value, time.Duration(seconds)*time.Second))
}

func (e *badgerEngine) reopen(options badgerds.Options) {
	check(e.Close())
	e.Datastore = must(badgerds.NewDatastore(e.folder, &options))
}

// Badger has no call for this, but it flushes when it closes.
func (e *badgerEngine) flush() { e.reopen(e.options) }

// Badger cannot compact a range. It compacts level 0 instead, which also leaves the deeper levels as they are.
func (e *badgerEngine) compact(_, to string) {
	if to == "" {
		check(e.DB.Flatten(1))
		return
	}
	compacting := e.options
	compacting.CompactL0OnClose = true
	e.reopen(compacting)
	e.reopen(e.options)
}

func (e *badgerEngine) stats() stats {
	s := stats{Levels: make([]int, e.options.MaxLevels)}
	for _, table := range e.DB.Tables(false) {
		s.Levels[table.Level]++
	}
	check(e.DB.View(func(txn *badger.Txn) error {
		moves := txn.NewIterator(badger.IteratorOptions{InternalAccess: true, Prefix: []byte("!badger!move")})
		defer moves.Close()
		for moves.Rewind(); moves.Valid(); moves.Next() {
			s.Moved++
		}
		return nil
	}))
	return s
}
