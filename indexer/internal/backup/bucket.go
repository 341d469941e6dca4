package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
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
	// patience is how long a step may take.
	patience time.Duration
}

const (
	defaultPatience = 10 * time.Second
	chunkBytes      = 64 << 10
	// A write can wait for two parts of an upload, of partBytes each, so it gets uploadPatience times as long.
	partBytes      = 8 << 20
	uploadPatience = 6
)

// ErrSilent reports a store that has stopped answering.
var ErrSilent = errors.New("the backup store does not answer")

// A transfer is a series of steps that ends with the first one that takes too long.
type transfer struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	what     string
	patience time.Duration
	// turn is held by the step that is running.
	turn sync.Mutex
}

func begin(ctx context.Context, patience time.Duration, what string) *transfer {
	t := &transfer{what: what, patience: patience}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

// step calls do. After an error, the caller must not touch what do does.
func (t *transfer) step(do func() error) error {
	if t.ctx.Err() != nil {
		return context.Cause(t.ctx)
	}
	done := make(chan error, 1)
	t.turn.Lock()
	go func() {
		defer t.turn.Unlock()
		done <- do()
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(t.patience):
		t.cancel(fmt.Errorf("%w: no progress for %v while %s", ErrSilent, t.patience, t.what))
	case <-t.ctx.Done():
	}
	return context.Cause(t.ctx)
}

// abandon cancels the transfer, and calls release once no step is running.
func (t *transfer) abandon(release func()) {
	t.cancel(nil)
	go func() {
		t.turn.Lock()
		release()
	}()
}

// each visits the objects whose names start with prefix.
func (b *bucket) each(ctx context.Context, prefix string, visit func(*blob.ListObject) error) error {
	t := begin(ctx, b.patience, "listing "+prefix)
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

// remove takes an object that is already gone for removed.
func (b *bucket) remove(ctx context.Context, name string) error {
	t := begin(ctx, b.patience, "removing "+name)
	defer t.cancel(nil)
	err := t.step(func() error { return b.blobs.Delete(t.ctx, name) })
	if gcerrors.Code(err) == gcerrors.NotFound {
		return nil
	}
	return err
}

// get calls use with an object's content.
func (b *bucket) get(ctx context.Context, name string, use func(io.Reader) error) error {
	d := &download{transfer: begin(ctx, b.patience, "reading "+name)}
	defer d.abandon(func() {
		if d.object != nil {
			_ = d.object.Close() // It was only read.
		}
	})
	err := d.step(func() (err error) {
		d.object, err = b.blobs.NewReader(d.ctx, name, nil)
		return err
	})
	if err != nil {
		return err
	}
	d.chunk = make([]byte, min(max(d.object.Size(), 0)+bytes.MinRead, chunkBytes)) // Most files are small.
	return use(d)
}

type download struct {
	*transfer
	object *blob.Reader
	chunk  []byte
	unread []byte
	ended  bool
}

func (d *download) Read(b []byte) (int, error) {
	if len(d.unread) == 0 && !d.ended {
		var filled int
		err := d.step(func() (err error) {
			for filled < len(d.chunk) && err == nil {
				var n int
				n, err = d.object.Read(d.chunk[filled:])
				filled += n
			}
			return err
		})
		if err != nil && err != io.EOF { //nolint:errorlint // An error that wraps it is a connection that broke.
			return 0, err
		}
		d.unread = d.chunk[:filled]
		d.ended = err != nil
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
	u := &upload{transfer: begin(ctx, uploadPatience*b.patience, "writing "+name)}
	closed := false
	defer u.abandon(func() {
		if u.object != nil && !closed {
			_ = u.object.Close() // Its context has ended, so this discards it.
		}
	})
	err := u.step(func() (err error) {
		u.object, err = b.blobs.NewWriter(u.ctx, name, &blob.WriterOptions{BufferSize: partBytes, MaxConcurrency: 1})
		return err
	})
	if err == nil {
		err = fill(u)
	}
	if err != nil {
		return err
	}
	return u.step(func() error {
		closed = true
		return u.object.Close()
	})
}

type upload struct {
	*transfer
	object *blob.Writer
}

func (u *upload) Write(b []byte) (int, error) {
	for chunk := range slices.Chunk(b, chunkBytes) {
		own := slices.Clone(chunk)
		err := u.step(func() error {
			_, err := u.object.Write(own)
			return err
		})
		if err != nil {
			return 0, err
		}
	}
	return len(b), nil
}
