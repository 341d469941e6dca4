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

// A patientFS is the file system as Pebble sees it. It lets Pebble outlast a disk that takes no writes.
//
// Left alone, Pebble does three things there. It retries a failed flush in a tight loop. It makes Flush, and in the
// end Write, wait until that succeeds. And it ends the process if it can't write its manifest.
//
// So a new table waits a moment after a failure, which paces the loop. A write to the manifest is retried until it
// succeeds, and Pebble only sees a slow disk. And the calls that can wait go through [patientFS.attempt], which gives up
// on them at the next failure. Pebble holds no lock that readers need while it writes either kind of file.
//
// To retry the writes to tables too is tempting, but a compaction would then keep the very space that a flush needs.
type patientFS struct {
	vfs.FS
	mode mode
	// opened is set once the database is open. Until then errors reach Pebble, so that opening fails and doesn't hang.
	opened atomic.Bool

	mu       sync.Mutex
	failure  error
	failedAt time.Time
	// next ends at the next failure, with that as its cause.
	next     context.Context
	failNext context.CancelCauseFunc
	// abandoned counts the calls that have been given up on, and are still waiting.
	abandoned int
}

func newPatientFS(under disk.Disk, mode mode) *patientFS {
	d := &patientFS{FS: vfs.Default, mode: mode}
	// A disk other than the local one says how Pebble reaches it.
	if other, ok := under.(interface{ FS() vfs.FS }); ok {
		d.FS = other.FS()
	}
	d.next, d.failNext = context.WithCancelCause(context.Background())
	return d
}

func (d *patientFS) fail(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	d.failedAt = time.Now()
	d.failNext(err)
	d.next, d.failNext = context.WithCancelCause(context.Background())
}

// attempt returns the outcome of a call, or the disk's error if that comes first. The call then goes on waiting,
// and no other is started until it has ended.
func (d *patientFS) attempt(call func() error) error {
	d.mu.Lock()
	next := d.next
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
	case <-next.Done():
	}
	d.countAbandoned(1)
	go func() {
		<-done
		d.countAbandoned(-1)
	}()
	return context.Cause(next)
}

func (d *patientFS) countAbandoned(change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.abandoned += change
}

// insist repeats a step until it succeeds.
func (d *patientFS) insist(step func() error) error {
	for {
		err := step()
		if err == nil || !d.opened.Load() {
			return err
		}
		d.fail(err)
		time.Sleep(retryEvery)
	}
}

func (d *patientFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if strings.HasSuffix(name, ".sst") {
		d.mu.Lock()
		pause := retryEvery - time.Since(d.failedAt)
		d.mu.Unlock()
		time.Sleep(pause)
		return d.FS.Create(name, category)
	}
	var file vfs.File
	err := d.insist(func() (err error) {
		file, err = d.FS.Create(name, category)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &manifestFile{File: file, disk: d}, nil
}

// Lock takes no lock for reading only, so that the files can be opened for writing while they are being read.
func (d *patientFS) Lock(name string) (io.Closer, error) {
	if d.mode == readOnly {
		return io.NopCloser(nil), nil
	}
	return d.FS.Lock(name)
}

func (d *patientFS) Unwrap() vfs.FS { return d.FS }

// A manifestFile is the manifest, or a marker that names it.
type manifestFile struct {
	vfs.File
	disk *patientFS
}

func (f *manifestFile) Write(b []byte) (int, error) {
	written := 0
	err := f.disk.insist(func() error {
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
	return f.disk.insist(func() error { return fmt.Errorf("%w, which takes a restart", err) })
}
