package main

import (
	"github.com/cockroachdb/pebble/v2"
	ds "github.com/ipfs/go-datastore"
	pebbleds "github.com/ipfs/go-ds-pebble"
)

type pebbleEngine struct{ *pebbleds.Datastore }

func openPebble(s settings) engine {
	options := pebble.Options{FormatMajorVersion: pebble.FormatNewest}
	if s.format != 0 {
		options.FormatMajorVersion = pebble.FormatMajorVersion(s.format)
	}
	if s.tiny {
		options.MemTableSize = 64 << 10
		options.LBaseMaxBytes = 8 << 10
		options.MaxManifestFileSize = 4 << 10
		options.Experimental.LevelMultiplier = 3
		for level := range options.Levels {
			options.TargetFileSizes[level] = 8 << 10
			options.Levels[level].BlockSize = 512
			options.Levels[level].IndexBlockSize = 128
		}
	}
	setPebbleOption(&options, s)
	return pebbleEngine{must(pebbleds.NewDatastore(s.folder, pebbleds.WithPebbleOpts(&options)))}
}

func (e pebbleEngine) store() ds.Batching { return e.Datastore }

func (e pebbleEngine) flush() { check(e.DB.Flush()) }

func (e pebbleEngine) compact(from, to string) {
	check(e.DB.Compact(ctx, []byte(from), pebbleEnd(to), false))
}

// Pebble refuses a range whose ends are equal.
func pebbleEnd(to string) []byte {
	if to == "" {
		to = "\xff"
	}
	return []byte(to + "\x00")
}

func (e pebbleEngine) stats() (s stats) {
	for _, tables := range must(e.DB.SSTables()) {
		s.Levels = append(s.Levels, len(tables))
	}
	return s
}
