package main

import (
	ds "github.com/ipfs/go-datastore"
	levelds "github.com/ipfs/go-ds-leveldb"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"
)

type levelDbEngine struct{ *levelds.Datastore }

func openLevelDb(s settings) engine {
	options := levelds.Options{}
	if s.tiny {
		options = levelds.Options{
			WriteBuffer:                   48 << 10,
			BlockSize:                     512,
			CompactionTableSize:           8 << 10,
			CompactionTotalSize:           8 << 10,
			CompactionTotalSizeMultiplier: 3,
			MaxManifestFileSize:           4 << 10,
			// A killed process loses nothing by this. Only a power cut would.
			NoSync: true,
		}
	}
	return levelDbEngine{must(levelds.NewDatastore(s.folder, &options))}
}

func (e levelDbEngine) store() ds.Batching { return e.Datastore }

// goleveldb has no call for this, but it flushes before it starts a transaction.
func (e levelDbEngine) flush() { must(e.DB.OpenTransaction()).Discard() }

func (e levelDbEngine) compact(from, to string) {
	// With no bounds at all, goleveldb would drop an empty log without a word in the manifest. Kubo never asks for
	// that, and a reader cannot tell it from a lost log.
	keys := util.Range{Start: []byte("/"), Limit: []byte("0")}
	if to != "" {
		keys = util.Range{Start: []byte(from), Limit: []byte(to)}
	}
	check(e.DB.CompactRange(keys))
}

func (e levelDbEngine) stats() stats {
	var all leveldb.DBStats
	check(e.DB.Stats(&all))
	return stats{Levels: append([]int{}, all.LevelTablesCounts...)}
}
