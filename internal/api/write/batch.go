package write

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// maxListedRefusals bounds the refusals that one answer spells out. It counts them all.
const maxListedRefusals = 10_000

// A batchRoute is a route whose body is one object, an array or JSON Lines.
type batchRoute struct {
	// topic is without the prefix.
	topic   string
	prepare preparer
	// returnsIDs says that the receipt has each record's id.
	returnsIDs bool
	// canWait says that the records become something to read. Other routes ignore ?wait=true.
	canWait bool
}

// A batch is what has been made of one request's body, before anything is written.
type batch struct {
	records  []*kgo.Record
	receipt  receipt
	refusals refusals
}

// A receipt says what became of a request's records.
type receipt struct {
	Accepted int `json:"accepted"`
	// ID is set if the body was one object, and was accepted.
	ID string `json:"id,omitempty"`
	// IDs has null for each refused record.
	IDs []*string `json:"ids,omitempty"`
}

func (w *Writer) serveBatches(route batchRoute) api.Handler {
	return func(rw http.ResponseWriter, r *http.Request) error {
		wait, err := parseWaitOptions(r)
		if err != nil {
			return err
		}
		if !route.canWait {
			wait.enabled = false
		}
		text, err := api.ReadBody(rw, r)
		if err != nil {
			return err
		}
		body, err := splitBody(text)
		if err != nil {
			return err
		}
		b, err := w.prepareBatch(route, body, auth.ViewerOf(r.Context()))
		if err != nil {
			return err
		}
		if err := w.write(r.Context(), b.records, wait); err != nil {
			return err
		}
		if b.refusals.Refused > 0 {
			api.WriteProblem(rw, http.StatusBadRequest, b.problem(body.isOneObject))
			return nil
		}
		api.WriteJSON(rw, wait.successStatus(), b.receipt)
		return nil
	}
}

// prepareBatch notes each invalid record and goes on. It fails at a record that the viewer may not write.
func (w *Writer) prepareBatch(route batchRoute, body recordList, viewer *auth.Viewer) (batch, error) {
	var b batch
	if route.returnsIDs {
		b.receipt.IDs = make([]*string, len(body.records))
	}
	for i, raw := range body.records {
		arrival := w.nextArrival()
		p, err := route.prepare(raw.json, arrival)
		if err != nil {
			b.refusals.add(i, raw.line, err)
			continue
		}
		if err := p.checkViewer(viewer); err != nil {
			return batch{}, err
		}
		b.records = append(b.records, w.kafkaRecord(route.topic, p, arrival))
		if route.returnsIDs {
			b.receipt.IDs[i] = new(p.id)
		}
		if body.isOneObject {
			b.receipt.ID = p.id
		}
	}
	b.receipt.Accepted = len(b.records)
	return b, nil
}

// problem returns the answer to a batch that has refusals. Its detail is that of the first.
func (b *batch) problem(isOneObject bool) any {
	first := b.refusals.Errors[0]
	problem := api.NewProblem(http.StatusBadRequest, "%s", first.Detail)
	problem.Field = first.Field
	if !isOneObject {
		problem.Detail = fmt.Sprintf("line %d, index %d: %s (%d refused, %d accepted)",
			first.Line, first.Index, first.Detail, b.refusals.Refused, b.receipt.Accepted)
	}
	// Embedding makes one JSON object of the three.
	return struct {
		*api.Problem
		receipt
		refusals
	}{Problem: problem, receipt: b.receipt, refusals: b.refusals}
}

// refusals lists the records of a batch that were refused. The others are written all the same.
type refusals struct {
	Refused int       `json:"refused"`
	Errors  []refusal `json:"errors"`
}

type refusal struct {
	// Index counts the body's records from 0, and Line its lines from 1.
	Index  int    `json:"index"`
	Line   int    `json:"line"`
	Field  string `json:"field,omitempty"`
	Detail string `json:"detail"`
}

func (rs *refusals) add(index, line int, reason error) {
	rs.Refused++
	if len(rs.Errors) == maxListedRefusals {
		return
	}
	r := refusal{Index: index, Line: line, Detail: reason.Error()}
	if invalid, ok := errors.AsType[*validate.Error](reason); ok {
		r.Field = invalid.Field
	}
	rs.Errors = append(rs.Errors, r)
}
