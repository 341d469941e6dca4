package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
)

// lockData makes the data folder this process's own until it calls unlock or dies.
func lockData(dir string) (unlock func() error, _ error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("%w; choose another --data", err)
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	switch locked, err := lock.TryLock(); {
	case err != nil:
		return nil, fmt.Errorf("%w; choose another --data", err)
	case !locked:
		return nil, fmt.Errorf("another process is using the data folder %s; stop it, or choose another --data", dir)
	}
	return lock.Unlock, nil
}

// nodeName returns the name that goes with the data folder, so that Kafka knows a node again after a restart.
func nodeName(dir string) (string, error) {
	path := filepath.Join(dir, "node")
	stored, err := os.ReadFile(path)
	if name := strings.TrimSpace(string(stored)); name != "" || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return name, err
	}
	name := strings.ToLower(rand.Text()[:10])
	return name, os.WriteFile(path, []byte(name+"\n"), 0o600)
}
