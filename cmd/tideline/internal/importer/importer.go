// Package importer loads files of activities, follows, features or choices of presence into a server.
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
	"slices"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// An Importer loads files of one kind.
type Importer struct {
	// Client is nil for a dry run, which reads and checks every row but sends none.
	Client *client.Client
	Kind   Kind
	Options
	Now func() time.Time
	// Refused is told of each row that is not loaded, by a place such as "events.csv line 12".
	Refused func(place string, reason error)

	// Readings has one for each file so far.
	Readings []Reading
	Counts   Counts
}

// Counts are the rows of all files so far.
type Counts struct {
	Read    int `json:"read"`
	Refused int `json:"refused"`
}

// A Reading says how a file was read.
type Reading struct {
	File string `json:"file"`
	// Traits are its format, its encoding and the like. Columns says what each of a table's became.
	Traits  []string `json:"read_as"`
	Columns []string `json:"columns,omitempty"`
	// Samples are its first few records.
	Samples []any `json:"samples"`
}

// Guessed reports whether the file's encoding is only the likeliest.
func (r *Reading) Guessed() bool { return slices.Contains(r.Traits, assumed1252) }

// Empty reports whether the file has nothing in it.
func (r *Reading) Empty() bool { return slices.Contains(r.Traits, empty) }

const samples = 5

// Load returns once Kafka has a file's rows. The name is for messages.
func (im *Importer) Load(ctx context.Context, name string, from io.Reader) error {
	f := &file{Options: &im.Options, kind: im.Kind}
	rows, err := f.open(from)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	im.Readings = append(im.Readings, Reading{File: name, Columns: f.columns})
	err = im.Kind.load(ctx, im, name, f, rows)
	if f.dateOrder != "" {
		f.traits = append(f.traits, "dates as "+f.dateOrder)
	}
	im.Readings[len(im.Readings)-1].Traits = f.traits
	return err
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
) func(context.Context, *Importer, string, *file, rows) error {
	return func(ctx context.Context, im *Importer, name string, f *file, source rows) error {
		var (
			records []T
			lines   []int
			size    int
		)
		reading := &im.Readings[len(im.Readings)-1]
		place := func(line int) string { return fmt.Sprintf("%s %s %d", name, f.unit, line) }
		refuse := func(line int, reason error) {
			im.Counts.Refused++
			im.Refused(place(line), reason)
		}
		flush := func() error {
			err := ctx.Err()
			if unmet := f.checkMapping(); unmet != nil && len(records) > 0 {
				err = fmt.Errorf("%s: %w", name, unmet)
			} else if im.Client != nil {
				err = post(im.Client, ctx, records...)
			}
			if answer, ok := errors.AsType[*client.Error](err); ok && len(answer.Refusals) > 0 {
				for _, r := range answer.Refusals {
					refuse(lines[r.Index], errors.New(r.Detail))
				}
				err = nil
			}
			records = records[:0]
			lines = lines[:0]
			size = 0
			return err
		}
		for r, err := range f.records(source) {
			if err != nil {
				return errors.Join(fmt.Errorf("%s: %w", place(r.line), err), flush())
			}
			im.Counts.Read++
			var record T
			err = r.fault
			if err == nil {
				record, err = parse(r.json, im.Now())
			}
			if err != nil {
				refuse(r.line, err)
				continue
			}
			if len(reading.Samples) < samples {
				reading.Samples = append(reading.Samples, record)
			}
			records = append(records, record)
			lines = append(lines, r.line)
			size = size + len(r.json)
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
	a, err := validate.Activity(data, now)
	if err != nil || a.ID != "" {
		return a, err
	}
	content, err := validate.Marshal(a)
	sum := sha256.Sum256(content)
	a.ID = hex.EncodeToString(sum[:10])
	return a, err
}
