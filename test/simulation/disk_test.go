//go:build synctests && !rocksdb

package simulation

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"path"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A memoryDisk is one machine's disk. It knows what has been synced.
type memoryDisk struct {
	files  *vfs.MemFS
	isFull atomic.Bool
}

func newDisk() *memoryDisk { return &memoryDisk{files: vfs.NewCrashableMem()} }

// afterCrash returns the disk as it would be after a loss of power now. Some of what was not synced may be there.
func (d *memoryDisk) afterCrash(random *rand.Rand) *memoryDisk {
	config := vfs.CrashCloneCfg{UnsyncedDataPercent: oneOf(random, 0, 0, 50, 100), RNG: random}
	return &memoryDisk{files: d.files.CrashClone(config)}
}

// FS is how Pebble reaches the disk.
func (d *memoryDisk) FS() vfs.FS { return d.files }

func (d *memoryDisk) ReadFile(name string) ([]byte, error) {
	file, err := d.files.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(file)
}

func (d *memoryDisk) WriteFile(name string, content []byte) error {
	file, err := d.files.Create(name, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Close())
}

// ReplaceFile syncs the file and not its folder, as the local disk does.
func (d *memoryDisk) ReplaceFile(name string, content []byte) error {
	file, err := d.files.Create(name+".new", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return err
	}
	return d.files.Rename(name+".new", name)
}

func (d *memoryDisk) Remove(name string) error { return d.files.Remove(name) }

func (d *memoryDisk) MkdirAll(dir string) error { return d.files.MkdirAll(dir, 0o750) }

func (d *memoryDisk) FreeBytes(string) (int64, error) {
	if d.isFull.Load() {
		return 0, nil
	}
	return 1 << 40, nil
}

// storedBytes returns every value in the tables of a Pebble store, the overwritten ones too.
// To search the files themselves is tempting, but compression would hide what is there.
func (d *memoryDisk) storedBytes(dir string) ([]byte, error) {
	names, err := d.files.List(dir)
	if err != nil {
		return nil, err
	}
	var all bytes.Buffer
	for _, name := range names {
		if !strings.HasSuffix(name, ".sst") {
			continue
		}
		table, err := d.ReadFile(path.Join(dir, name))
		if err != nil {
			return nil, err
		}
		if err := appendValues(&all, table); err != nil {
			return nil, err
		}
	}
	return all.Bytes(), nil
}

func appendValues(to *bytes.Buffer, table []byte) error {
	reader, err := sstable.NewMemReader(table, sstable.ReaderOptions{})
	if err != nil {
		return err
	}
	defer reader.Close()
	rows, err := reader.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles)
	if err != nil {
		return err
	}
	for row := rows.First(); row != nil; row = rows.Next() {
		value, _, err := row.Value(nil)
		if err != nil {
			return errors.Join(err, rows.Close())
		}
		to.Write(value)
	}
	return rows.Close()
}
