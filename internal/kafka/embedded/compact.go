package embedded

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const compactEvery = 24 * time.Hour

// compactIfDue goes by a file's time, so that restarts don't put compaction off for ever.
func (b *Broker) compactIfDue(now time.Time) error {
	stamp := filepath.Join(b.config.Dir, "compacted")
	last, err := os.Stat(stamp)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case now.Sub(last.ModTime()) < compactEvery:
		return nil
	default:
		if err := b.Compact(); err != nil {
			return err
		}
	}
	return os.WriteFile(stamp, nil, 0o600)
}

// Compact compacts the topics and applies their retention. The broker answers
// nobody meanwhile.
//
// kfake deletes a partition's files before it writes the new ones, so a crash
// in between would lose the partition. Hard links keep the old files until it
// is done. To go back to them loses nothing that was acknowledged, because
// nothing is from the moment they are made.
func (b *Broker) Compact() error {
	b.answering.Lock()
	defer b.answering.Unlock()
	if err := b.prepareUndo(); err != nil {
		b.config.Log.Warn("not compacting: could not link the log's files", "err", err)
		return os.RemoveAll(b.scratchDir())
	}
	b.cluster.Compact()
	if err := os.Rename(b.undoDir(), b.scratchDir()); err != nil {
		return err
	}
	return errors.Join(syncDir(b.config.Dir), os.RemoveAll(b.scratchDir()))
}

// The undo folder only ever appears and disappears by a rename, so it is whole or absent.
func (b *Broker) undoDir() string    { return filepath.Join(b.config.Dir, "before-compaction") }
func (b *Broker) scratchDir() string { return filepath.Join(b.config.Dir, "scratch") }

func (b *Broker) prepareUndo() error {
	err := fs.WalkDir(os.DirFS(b.logDir()), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.Mkdir(filepath.Join(b.scratchDir(), path), 0o700)
		default:
			return os.Link(filepath.Join(b.logDir(), path), filepath.Join(b.scratchDir(), path))
		}
	})
	if err != nil {
		return err
	}
	return os.Rename(b.scratchDir(), b.undoDir())
}

// undoCompaction goes back to the log as it was before a compaction that did not finish.
func (b *Broker) undoCompaction() error {
	if err := os.RemoveAll(b.scratchDir()); err != nil {
		return err
	}
	if _, err := os.Stat(b.undoDir()); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	b.config.Log.Warn("undoing a compaction that was cut short")
	if err := os.RemoveAll(b.logDir()); err != nil {
		return err
	}
	return os.Rename(b.undoDir(), b.logDir())
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
