package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"gocloud.dev/blob"
	"gocloud.dev/gcerrors"
)

// A bucket is a folder or S3, and never keeps its caller waiting for long.
//
// A store can accept a connection and then say nothing, at any point, and its client waits for ever. One deadline for
// a whole backup won't do, since a large one rightly takes hours. So each step has its own: a page of a listing, the
// opening of a file, a chunk of it. A store that trickles bytes fails too, as a chunk must arrive whole.
//
// To cancel the step's context is not enough, because a read from a mount that hangs ignores it. So a step runs in a
// goroutine that can be left behind, and touches only memory that is left behind with it.
type bucket struct {
	blobs *blob.Bucket
	// stepTimeout is how long a step may take.
	stepTimeout time.Duration
}

const (
	defaultStepTimeout = 10 * time.Second
	chunkBytes         = 64 << 10
	// A write can wait for two parts of an upload, of partBytes each, so it gets uploadTimeoutFactor times as long.
	partBytes           = 8 << 20
	uploadTimeoutFactor = 6
)

// ErrSilent reports a store that has stopped answering.
var ErrSilent = errors.New("the backup store does not answer")

// A transfer is a series of steps that ends with the first one that takes too long. One goroutine drives it.
type transfer struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	what    string
	timeout time.Duration
	// running holds a token while a step runs. It is no mutex, because a step holds it across network I/O.
	running chan struct{}
}

func newTransfer(ctx context.Context, timeout time.Duration, what string) *transfer {
	t := &transfer{what: what, timeout: timeout, running: make(chan struct{}, 1)}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

// step calls do, and waits for it until the timeout. After an error do may still be running, so the caller must not
// touch any memory that do uses.
func (t *transfer) step(do func() error) error {
	if t.ctx.Err() != nil {
		return context.Cause(t.ctx)
	}
	done := make(chan error, 1)
	t.running <- struct{}{}
	go func() {
		defer func() { <-t.running }()
		done <- do()
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(t.timeout):
		t.cancel(fmt.Errorf("%w: no progress for %v while %s", ErrSilent, t.timeout, t.what))
	case <-t.ctx.Done():
	}
	return context.Cause(t.ctx)
}

// abandon cancels the transfer, and calls release once no step is running.
func (t *transfer) abandon(release func()) {
	t.cancel(nil)
	go func() {
		t.running <- struct{}{}
		release()
	}()
}

// each visits the objects whose names start with prefix.
func (b *bucket) each(ctx context.Context, prefix string, visit func(*blob.ListObject) error) error {
	t := newTransfer(ctx, b.stepTimeout, "listing "+prefix)
	defer t.cancel(nil)
	const pageSize = 1000
	for token := blob.FirstPageToken; len(token) > 0; {
		var page []*blob.ListObject
		var next []byte
		err := t.step(func() (err error) {
			page, next, err = b.blobs.ListPage(t.ctx, token, pageSize, &blob.ListOptions{Prefix: prefix})
			return err
		})
		if err != nil {
			return err
		}
		for _, object := range page {
			if err := visit(object); err != nil {
				return err
			}
		}
		token = next
	}
	return nil
}

// remove deletes an object. It is no error if that is gone already.
func (b *bucket) remove(ctx context.Context, name string) error {
	t := newTransfer(ctx, b.stepTimeout, "removing "+name)
	defer t.cancel(nil)
	err := t.step(func() error { return b.blobs.Delete(t.ctx, name) })
	if gcerrors.Code(err) == gcerrors.NotFound {
		return nil
	}
	return err
}

// get calls use with an object's content.
func (b *bucket) get(ctx context.Context, name string, use func(io.Reader) error) error {
	d := &download{transfer: newTransfer(ctx, b.stepTimeout, "reading "+name)}
	defer d.transfer.abandon(func() {
		if d.object != nil {
			_ = d.object.Close() // It was only read.
		}
	})
	err := d.transfer.step(func() (err error) {
		d.object, err = b.blobs.NewReader(d.transfer.ctx, name, nil)
		return err
	})
	if err != nil {
		return err
	}
	d.chunk = make([]byte, min(max(d.object.Size(), 0)+bytes.MinRead, chunkBytes)) // Most files are small.
	return use(d)
}

// A download reads an object a chunk at a time, each in a step of its own.
type download struct {
	transfer *transfer
	object   *blob.Reader
	// chunk is the buffer, and unread is the part of it that Read has yet to return.
	chunk  []byte
	unread []byte
	ended  bool
}

// readChunk fills the buffer, or reads to the end of the object.
func (d *download) readChunk() error {
	var filled int
	err := d.transfer.step(func() error {
		for filled < len(d.chunk) {
			n, err := d.object.Read(d.chunk[filled:])
			filled += n
			if err != nil {
				return err
			}
		}
		return nil
	})
	d.ended = err == io.EOF //nolint:errorlint // An error that wraps it is a connection that broke.
	if err != nil && !d.ended {
		return err
	}
	d.unread = d.chunk[:filled]
	return nil
}

func (d *download) Read(b []byte) (int, error) {
	if len(d.unread) == 0 && !d.ended {
		if err := d.readChunk(); err != nil {
			return 0, err
		}
	}
	if len(d.unread) == 0 {
		return 0, io.EOF
	}
	n := copy(b, d.unread)
	d.unread = d.unread[n:]
	return n, nil
}

// put makes an object of what fill writes, or none if that fails.
func (b *bucket) put(ctx context.Context, name string, fill func(io.Writer) error) error {
	u := &upload{transfer: newTransfer(ctx, uploadTimeoutFactor*b.stepTimeout, "writing "+name)}
	closed := false
	defer u.transfer.abandon(func() {
		if u.object != nil && !closed {
			_ = u.object.Close() // Its context has ended, so this discards it.
		}
	})
	err := u.transfer.step(func() (err error) {
		options := &blob.WriterOptions{BufferSize: partBytes, MaxConcurrency: 1}
		u.object, err = b.blobs.NewWriter(u.transfer.ctx, name, options)
		return err
	})
	if err != nil {
		return err
	}
	if err := fill(u); err != nil {
		return err
	}
	return u.transfer.step(func() error {
		closed = true
		return u.object.Close()
	})
}

// An upload writes an object a chunk at a time, each in a step of its own.
type upload struct {
	transfer *transfer
	object   *blob.Writer
}

func (u *upload) Write(b []byte) (int, error) {
	for chunk := range slices.Chunk(b, chunkBytes) {
		own := slices.Clone(chunk) // A step that is left behind must not read the caller's memory.
		err := u.transfer.step(func() error {
			_, err := u.object.Write(own)
			return err
		})
		if err != nil {
			return 0, err
		}
	}
	return len(b), nil
}
