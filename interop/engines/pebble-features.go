package main

// What pebble can do and Kubo does not ask of it. The reader has to read each of these, or refuse it.

import (
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
)

func setPebbleOption(options *pebble.Options, s settings) {
	compress := func(profile *sstable.CompressionProfile) {
		options.Levels[0].Compression = func() *sstable.CompressionProfile { return profile }
	}
	switch s.option {
	case "":
	case "zstd":
		compress(sstable.ZstdCompression)
	case "minlz":
		compress(sstable.MinLZCompression)
	case "filters":
		options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	case "value-blocks":
		options.Experimental.EnableValueBlocks = func() bool { return true }
	case "no-compactions":
		options.DisableAutomaticCompactions = true
	case "no-wal":
		options.DisableWAL = true
	case "wal-folder":
		options.WALDir = s.folder + "-wal"
	case "wal-failover":
		options.WALFailover = &pebble.WALFailoverOptions{Secondary: wal.Dir{FS: vfs.Default, Dirname: s.folder + "-wal"}}
	case "comparer":
		comparer := *pebble.DefaultComparer
		comparer.Name = "other"
		options.Comparer = &comparer
	case "key-schema":
		schema := colblk.DefaultKeySchema(pebble.DefaultComparer, 16)
		schema.Name = "other"
		options.KeySchema, options.KeySchemas = schema.Name, sstable.MakeKeySchemas(&schema)
	case "blobs":
		options.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
			return pebble.ValueSeparationPolicy{Enabled: true, MinimumSize: 1, MaxBlobReferenceDepth: 10}
		}
	default:
		panic("unknown option " + s.option)
	}
}

// Makes one of pebble's own calls. Those that take a range use From and To.
func (e pebbleEngine) call(c command, folder string) {
	key, from, to := []byte(c.Key), []byte(c.From), []byte(c.To)
	switch c.Call {
	case "snapshot":
		// It is never released, so hidden values stay. The store can then be killed, but not closed.
		e.DB.NewSnapshot()
	case "singleDelete":
		check(e.DB.SingleDelete(key, pebble.Sync))
	case "deleteSized":
		check(e.DB.DeleteSized(key, 300, pebble.Sync))
	case "merge":
		check(e.DB.Merge(key, c.Value, pebble.Sync))
	case "deleteRange":
		check(e.DB.DeleteRange(from, to, pebble.Sync))
	case "rangeKeySet":
		check(e.DB.RangeKeySet(from, to, nil, c.Value, pebble.Sync))
	case "excise":
		check(e.DB.Excise(ctx, pebble.KeyRange{Start: from, End: to}))
	case "ingest":
		writeTable(folder+"-ingested.sst", e.DB.TableFormat(), c.Entries)
		check(e.DB.Ingest(ctx, []string{folder + "-ingested.sst"}))
	case "writeTable":
		// Format is the version of the table format, or 0 for RocksDB's.
		writeTable(c.To, sstable.TableFormatRocksDBv2+sstable.TableFormat(c.Format), c.Entries)
	default:
		panic("unknown call " + c.Call)
	}
}

func writeTable(path string, format sstable.TableFormat, entries []entry) {
	file := objstorageprovider.NewFileWritable(must(vfs.Default.Create(path, vfs.WriteCategoryUnspecified)))
	table := sstable.NewWriter(file, sstable.WriterOptions{TableFormat: format, BlockSize: 256, IndexBlockSize: 128})
	for _, e := range entries {
		check(table.Set([]byte(e.Key), e.Value))
	}
	check(table.Close())
}
