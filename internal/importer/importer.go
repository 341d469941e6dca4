// Package importer loads files of activities, follows or features into a server.
//
// It streams: memory holds a batch or two, whatever the size of the file. A row
// that is refused costs only itself.
package importer

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/schemas"
)

// An Importer loads files of one kind.
type Importer struct {
	Client  *client.Client
	Kind    Kind
	Mapping Mapping
	Now     func() time.Time
	// Refused is told of each row that is not loaded.
	Refused func(file string, line int, reason error)

	Counts Counts
}

// Counts are the rows of all files so far.
type Counts struct {
	Read    int `json:"read"`
	Refused int `json:"refused"`
}

// Load returns once Kafka has a file's rows. The name is for messages.
func (im *Importer) Load(ctx context.Context, name string, file io.Reader) error {
	rows, err := openRows(file, im.Kind, im.Mapping)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return im.Kind.load(ctx, im, name, rows)
}

// A batch is large enough to be quick and small enough for the server to list every refusal.
const (
	batchRows  = 10_000
	batchBytes = 4 << 20
)

// load sends one batch at a time, so that of two rows with one identity the later wins.
func load[T any](
	parse func(data []byte, now time.Time) (T, error),
	post func(*client.Client, context.Context, ...T) error,
) func(context.Context, *Importer, string, rows) error {
	return func(ctx context.Context, im *Importer, name string, source rows) error {
		var (
			records []T
			lines   []int
			size    int
		)
		refuse := func(line int, reason error) {
			im.Counts.Refused++
			im.Refused(name, line, reason)
		}
		flush := func() error {
			err := post(im.Client, ctx, records...)
			if answer, ok := errors.AsType[*client.Error](err); ok && len(answer.Refusals) > 0 {
				for _, r := range answer.Refusals {
					refuse(lines[r.Index], errors.New(r.Detail))
				}
				err = nil
			}
			records, lines, size = records[:0], lines[:0], 0
			return err
		}
		for r, err := range source {
			if err != nil {
				return errors.Join(fmt.Errorf("%s line %d: %w", name, r.line, err), flush())
			}
			im.Counts.Read++
			var record T
			if err = r.fault; err == nil {
				record, err = parse(r.json, im.Now())
			}
			if err != nil {
				refuse(r.line, err)
				continue
			}
			records, lines, size = append(records, record), append(lines, r.line), size+len(r.json)
			if len(records) == batchRows || size >= batchBytes {
				if err := flush(); err != nil {
					return err
				}
			}
		}
		return flush()
	}
}

// parseActivity gives a row with no id one from its content, so that a second import adds nothing.
func parseActivity(data []byte, now time.Time) (schemas.Activity, error) {
	a, err := input.Activity(data, now)
	if err != nil || a.ID != "" {
		return a, err
	}
	content, err := input.Marshal(a)
	sum := sha256.Sum256(content)
	a.ID = hex.EncodeToString(sum[:10])
	return a, err
}
