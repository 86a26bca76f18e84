// Drives one of Kubo's storage engines, for the tests of datastore-readers.
//
//	engines [-tiny] [-format N] [-option NAME] leveldb|pebble|pebble1|badger FOLDER
//
// Each line of input is a command in JSON, and is answered by one line when it is done. The first answer says that
// the store is open. The end of input closes the store. Any failure ends the program.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"io"
	"log"
	"os"

	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

type settings struct {
	folder string
	// Small memtables, tables, logs and manifests, so that a short run reaches what a large store has.
	tiny bool
	// Pebble's format major version.
	format int
	// One of pebble's options that Kubo does not set.
	option string
}

type engine interface {
	// Kubo's wrapper of the engine. All reads and writes go through it.
	store() ds.Batching
	// Writes the memtable to a table.
	flush()
	// Compacts a range of keys, or with an empty range all of them.
	compact(from, to string)
	stats() stats
}

type stats struct {
	// The number of tables at each level.
	Levels []int `json:"levels"`
	// The number of values that the GC of badger's value log has moved.
	Moved int `json:"moved"`
}

type entry struct {
	Key string `json:"key"`
	// In a batch, null deletes the key.
	Value []byte `json:"value"`
}

type command struct {
	entry
	Op       string
	Entries  []entry
	From, To string
	Format   int
	// Seconds until a put expires. Only badger has this.
	TTL int
	// One of pebble's calls that Kubo does not make.
	Call string
}

var (
	ctx     = context.Background()
	engines = map[string]func(settings) engine{"leveldb": openLevelDb, "pebble": openPebble, "pebble1": openPebble1, "badger": openBadger}
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func writeBatch(store ds.Batching, entries []entry) {
	batch := must(store.Batch(ctx))
	for _, e := range entries {
		if e.Value == nil {
			check(batch.Delete(ctx, ds.RawKey(e.Key)))
		} else {
			check(batch.Put(ctx, ds.RawKey(e.Key), e.Value))
		}
	}
	check(batch.Commit(ctx))
}

func dump(store ds.Batching) []entry {
	entries := []entry{}
	for _, e := range must(must(store.Query(ctx, query.Query{})).Rest()) {
		entries = append(entries, entry{e.Key, append([]byte{}, e.Value...)})
	}
	return entries
}

func main() {
	var s settings
	flag.BoolVar(&s.tiny, "tiny", false, "use small memtables, tables, logs and manifests")
	flag.IntVar(&s.format, "format", 0, "pebble's format major version (default: the newest, or 1 for pebble1)")
	flag.StringVar(&s.option, "option", "", "an option of pebble, from pebble-features.go")
	flag.Parse()
	open := engines[flag.Arg(0)]
	if open == nil || flag.NArg() != 2 {
		log.Fatal("usage: engines [-tiny] [-format N] [-option NAME] leveldb|pebble|pebble1|badger FOLDER")
	}
	s.folder = flag.Arg(1)

	db := open(s)
	input, output := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	check(output.Encode(nil))
	for {
		var c command
		if err := input.Decode(&c); err == io.EOF {
			break
		} else {
			check(err)
		}
		var answer any
		switch c.Op {
		case "put":
			if c.TTL != 0 {
				db.(*badgerEngine).putExpiring(c.entry, c.TTL)
			} else {
				check(db.store().Put(ctx, ds.RawKey(c.Key), c.Value))
			}
		case "delete":
			check(db.store().Delete(ctx, ds.RawKey(c.Key)))
		case "batch":
			writeBatch(db.store(), c.Entries)
		case "sync":
			check(db.store().Sync(ctx, ds.RawKey("/")))
		case "flush":
			db.flush()
		case "compact":
			db.compact(c.From, c.To)
		case "gc":
			if store, ok := db.store().(ds.GCDatastore); ok {
				check(store.CollectGarbage(ctx))
			}
		case "reopen":
			check(db.store().Close())
			s.format = max(s.format, c.Format)
			db = open(s)
		case "call":
			db.(pebbleEngine).call(c, s.folder)
		case "dump":
			answer = dump(db.store())
		case "stats":
			answer = db.stats()
		default:
			log.Fatalf("unknown command %q", c.Op)
		}
		check(output.Encode(answer))
	}
	check(db.store().Close())
}
