package importer

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A batch is large enough to be quick and small enough for the server to list every refusal.
const (
	maxBatchRows  = 10_000
	maxBatchBytes = 4 << 20
)

// A loader validates the records of one file, and sends them.
// It sends one batch at a time, so that of two rows with one identity the later wins.
type loader struct {
	importer *Importer
	file     *file

	// batch has the parsed records that have yet to be sent, and lines the line of each.
	batch      []any
	lines      []int
	batchBytes int
}

func (l *loader) load(ctx context.Context, records iter.Seq2[record, error]) error {
	for r, err := range records {
		if err != nil {
			// The rows in front of the one that stops the import are loaded all the same.
			stop := fmt.Errorf("%s: %w", l.file.place(r.line), err)
			return errors.Join(stop, l.flush(ctx))
		}
		l.importer.Counts.Read++
		if err := l.add(r); err != nil {
			l.refuse(r.line, err)
			continue
		}
		if len(l.batch) < maxBatchRows && l.batchBytes < maxBatchBytes {
			continue
		}
		if err := l.flush(ctx); err != nil {
			return err
		}
	}
	return l.flush(ctx)
}

// add puts a record in the batch, or says why it is refused.
func (l *loader) add(r record) error {
	if r.refusal != nil {
		return r.refusal
	}
	parsed, err := l.importer.Kind.parse(r.json, l.importer.Now())
	if err != nil {
		return err
	}
	if report := l.file.report; len(report.Samples) < maxSamples {
		report.Samples = append(report.Samples, parsed)
	}
	l.batch = append(l.batch, parsed)
	l.lines = append(l.lines, r.line)
	l.batchBytes += len(r.json)
	return nil
}

func (l *loader) refuse(line int, reason error) {
	l.importer.Counts.Refused++
	l.importer.Refused(l.file.place(line), reason)
}

// flush sends the batch, and starts a new one.
func (l *loader) flush(ctx context.Context) error {
	defer l.clearBatch()
	if err := l.file.checkMapping(); err != nil && len(l.batch) > 0 {
		return fmt.Errorf("%s: %w", l.file.report.File, err)
	}
	if l.importer.IsDryRun() {
		return ctx.Err()
	}
	if len(l.batch) == 0 {
		return nil
	}
	err := l.post(ctx)
	answer, ok := errors.AsType[*client.Error](err)
	if !ok || len(answer.Refusals) == 0 {
		return err
	}
	// The server has taken all that it doesn't list.
	for _, refusal := range answer.Refusals {
		l.refuse(l.lines[refusal.Index], errors.New(refusal.Detail))
	}
	return nil
}

func (l *loader) post(ctx context.Context) error {
	body, err := validate.Marshal(l.batch)
	if err != nil {
		return err
	}
	// The receipt is decoded only so that a page from some other server doesn't pass for one.
	var receipt struct{}
	return l.importer.Client.Do(ctx, http.MethodPost, l.importer.Kind.path, body, &receipt)
}

func (l *loader) clearBatch() {
	l.batch = l.batch[:0]
	l.lines = l.lines[:0]
	l.batchBytes = 0
}
