// Package disk is the file system under a node's data folder.
//
// The index reaches its files only through a [Disk], so that a simulation can give a node one that is in memory, and
// that loses in a crash whatever was not synced.
package disk

import (
	"errors"
	"os"
	"syscall"
)

// A Disk holds files. Only their owner and the owner's group may open the folders that it makes.
type Disk interface {
	ReadFile(path string) ([]byte, error)
	// WriteFile promises nothing about a crash.
	WriteFile(path string, content []byte) error
	// ReplaceFile leaves the old content or the new, whenever it is cut short.
	ReplaceFile(path string, content []byte) error
	Remove(path string) error
	MkdirAll(dir string) error
	// FreeBytes returns how much can still be written in a folder.
	FreeBytes(dir string) (int64, error)
}

// Local is the operating system's file system.
var Local Disk = local{}

type local struct{}

func (local) ReadFile(path string) ([]byte, error) { return os.ReadFile(path) }

func (local) WriteFile(path string, content []byte) error { return os.WriteFile(path, content, 0o600) }

func (local) ReplaceFile(path string, content []byte) error {
	// The new content must be on the disk before it gets the name, or a crash could leave an empty file there.
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func (local) Remove(path string) error { return os.Remove(path) }

func (local) MkdirAll(dir string) error { return os.MkdirAll(dir, 0o750) }

func (local) FreeBytes(dir string) (int64, error) {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(dir, &stat); err != nil {
		return 0, err
	}
	return int64(stat.Bavail * uint64(stat.Bsize)), nil
}
