//go:build !rocksdb

package store

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/tideline-feed/tideline/internal/disk"
)

// retryEvery is the pause before a disk that has failed is tried again.
const retryEvery = 500 * time.Millisecond

// A retryingFS is the file system as Pebble sees it. It lets Pebble survive a disk that takes no writes.
//
// Left alone, Pebble does three things there. It retries a failed flush in a tight loop. It makes Flush, and in the
// end Write, wait until that succeeds. And it ends the process if it can't write its manifest.
//
// So this does three things:
//
//   - The creation of a table waits a moment after a failure, which paces the loop.
//   - A write to the manifest is retried until it succeeds, so Pebble only sees a slow disk.
//   - The calls that can wait go through [retryingFS.attempt], which gives up on them at the next failure.
//
// Reads go on meanwhile, since Pebble holds no lock that readers need while it writes either kind of file.
//
// To retry the writes to tables too is tempting, but a compaction would then keep the very space that a flush needs.
type retryingFS struct {
	vfs.FS
	mode mode
	// opened is set once the database is open. Until then errors reach Pebble, so that opening fails and doesn't hang.
	opened atomic.Bool

	// mu guards the fields below. It is never held across a call to the disk.
	mu sync.Mutex
	// failure is the latest error, and failedAt its time.
	failure  error
	failedAt time.Time
	// healthy ends at the next failure, with that as its cause.
	healthy    context.Context
	endHealthy context.CancelCauseFunc
	// abandoned counts the calls that have been given up on, and are still waiting.
	abandoned int
}

func newRetryingFS(under disk.Disk, mode mode) *retryingFS {
	d := &retryingFS{FS: vfs.Default, mode: mode}
	// A disk other than the local one says how Pebble reaches it.
	if other, ok := under.(interface{ FS() vfs.FS }); ok {
		d.FS = other.FS()
	}
	d.healthy, d.endHealthy = context.WithCancelCause(context.Background())
	return d
}

// fail notes an error of the disk, and so ends the calls of attempt that are waiting.
func (d *retryingFS) fail(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	d.failedAt = time.Now()
	d.endHealthy(err)
	d.healthy, d.endHealthy = context.WithCancelCause(context.Background())
}

// attempt returns the outcome of a call, or the disk's error if that comes first. The call then goes on waiting,
// and no other is started until it has ended.
func (d *retryingFS) attempt(call func() error) error {
	d.mu.Lock()
	healthy := d.healthy
	failure := d.failure
	abandoned := d.abandoned
	d.mu.Unlock()
	if abandoned > 0 {
		return failure
	}
	var outcome error
	done := make(chan struct{})
	go func() {
		defer close(done)
		outcome = call()
	}()
	select {
	case <-done:
		return outcome
	case <-healthy.Done():
	}
	d.countAbandoned(1)
	go func() {
		<-done
		d.countAbandoned(-1)
	}()
	return context.Cause(healthy)
}

func (d *retryingFS) countAbandoned(delta int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.abandoned += delta
}

// retry repeats a step until it succeeds.
func (d *retryingFS) retry(step func() error) error {
	for {
		err := step()
		if err == nil || !d.opened.Load() {
			return err
		}
		d.fail(err)
		time.Sleep(retryEvery)
	}
}

func (d *retryingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if strings.HasSuffix(name, ".sst") {
		d.mu.Lock()
		pause := retryEvery - time.Since(d.failedAt)
		d.mu.Unlock()
		time.Sleep(pause)
		return d.FS.Create(name, category)
	}
	var file vfs.File
	err := d.retry(func() (err error) {
		file, err = d.FS.Create(name, category)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &manifestFile{File: file, files: d}, nil
}

// Lock takes no lock for reading only, so that the files can be opened for writing while they are being read.
func (d *retryingFS) Lock(name string) (io.Closer, error) {
	if d.mode == readOnly {
		return io.NopCloser(nil), nil
	}
	return d.FS.Lock(name)
}

func (d *retryingFS) Unwrap() vfs.FS { return d.FS }

// A manifestFile is the manifest, or a marker that names it.
type manifestFile struct {
	vfs.File
	files *retryingFS
}

func (f *manifestFile) Write(b []byte) (int, error) {
	written := 0
	err := f.files.retry(func() error {
		n, err := f.File.Write(b[written:])
		written += n
		return err
	})
	return written, err
}

// Sync is not tried again: the kernel may have dropped what it could not write, and would report success.
func (f *manifestFile) Sync() error {
	err := f.File.Sync()
	if err == nil {
		return nil
	}
	return f.files.retry(func() error { return fmt.Errorf("%w, which takes a restart", err) })
}
