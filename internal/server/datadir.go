package server

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/tideline-feed/tideline/internal/disk"
)

func lockData(dir string) (unlock func() error, _ error) {
	if err := disk.Local.MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("%w; choose another --data", err)
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("%w; choose another --data", err)
	}
	if !locked {
		return nil, fmt.Errorf("another process is using the data folder %s; stop it, or choose another --data", dir)
	}
	return lock.Unlock, nil
}

// storedName returns the name that goes with the data folder, so that Kafka knows a node again after a restart.
func storedName(files disk.Disk, dir string) (string, error) {
	path := filepath.Join(dir, "node")
	stored, err := files.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if name := strings.TrimSpace(string(stored)); name != "" {
		return name, nil
	}
	name := strings.ToLower(rand.Text()[:10])
	return name, files.WriteFile(path, []byte(name+"\n"))
}
