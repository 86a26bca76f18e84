// Times one of Kubo's block stores for the benchmark, and prints the seconds. Those of a write include Close.
package main

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/base32"
	"flag"
	"fmt"
	"log"
	"math/rand"
	"runtime"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
	ds "github.com/ipfs/go-datastore"
	badgerds "github.com/ipfs/go-ds-badger"
	flatfs "github.com/ipfs/go-ds-flatfs"
	pebbleds "github.com/ipfs/go-ds-pebble"
)

var (
	engine  = flag.String("engine", "", "flatfs, pebble or badger")
	call    = flag.String("call", "", "putMany, getMany or has")
	folder  = flag.String("folder", "", "where the store is")
	count   = flag.Int("count", 0, "number of blocks")
	size    = flag.Int("size", 0, "bytes per block")
	flushes = flag.Bool("sync", false, "flush before acknowledging")
	width   = flag.Int("width", 1, "goroutines")
	ctx     = context.Background()
)

type block struct {
	key   ds.Key
	value []byte
}

func main() {
	flag.Parse()
	blocks := makeBlocks()
	store, batchSize := open()
	if *call != "putMany" {
		rand.New(rand.NewSource(1)).Shuffle(len(blocks), func(a, b int) { blocks[a], blocks[b] = blocks[b], blocks[a] })
	}
	runtime.GC()

	start := time.Now()
	switch *call {
	case "putMany":
		inFlight((len(blocks)+batchSize-1)/batchSize, func(n int) {
			batch := must(store.Batch(ctx))
			for _, block := range blocks[n*batchSize : min((n+1)*batchSize, len(blocks))] {
				check(batch.Put(ctx, block.key, block.value))
			}
			check(batch.Commit(ctx))
		})
		check(store.Close())
		fmt.Println(time.Since(start).Seconds())
		return
	case "getMany":
		inFlight(len(blocks), func(n int) { expect(len(must(store.Get(ctx, blocks[n].key))) == *size) })
	case "has":
		inFlight(len(blocks), func(n int) { expect(must(store.Has(ctx, blocks[n].key))) })
	default:
		log.Fatalf("there is no call %q", *call)
	}
	fmt.Println(time.Since(start).Seconds())
	check(store.Close())
}

// Gives the store, and how many blocks make a batch.
func open() (ds.Batching, int) {
	batchSize := max(1, 4<<20 / *size)
	switch *engine {
	case "flatfs":
		// A batch flushes each shard once, so large ones show it at its best.
		return must(flatfs.CreateOrOpen(*folder, flatfs.NextToLast(2), *flushes)), 2000
	case "pebble":
		return must(pebbleds.NewDatastore(*folder, pebbleds.WithPebbleWriteOptions(&pebble.WriteOptions{Sync: *flushes}))), batchSize
	case "badger":
		options := badgerds.DefaultOptions
		options.SyncWrites = *flushes
		return must(badgerds.NewDatastore(*folder, &options)), batchSize
	}
	log.Fatalf("there is no engine %q", *engine)
	return nil, 0
}

func inFlight(total int, work func(n int)) {
	var lanes sync.WaitGroup
	for lane := range *width {
		lanes.Go(func() {
			for n := lane; n < total; n += *width {
				work(n)
			}
		})
	}
	lanes.Wait()
}

// The same blocks as bench/blocks.js makes. A reader keeps only their keys.
func makeBlocks() []block {
	encoding := base32.StdEncoding.WithPadding(base32.NoPadding)
	noise := cipher.NewCTR(must(aes.NewCipher(make([]byte, 16))), make([]byte, 16))
	blocks := make([]block, *count)
	for at := range blocks {
		value := make([]byte, *size)
		noise.XORKeyStream(value, value)
		digest := sha256.Sum256(value)
		blocks[at].key = ds.RawKey("/" + encoding.EncodeToString(append([]byte{0x12, 0x20}, digest[:]...)))
		if *call == "putMany" {
			blocks[at].value = value
		}
	}
	return blocks
}

func expect(isFound bool) {
	if !isFound {
		log.Fatal("a block is missing")
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
