package indexer

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	// maxInspected bounds the blobs that are shown of one timeline.
	maxInspected      = 1000
	exportBufferBytes = 64 << 10
)

// An inspector shows an operator what the index holds. It only reads, and has no state of its own.
type inspector struct {
	index      *index.Index
	partitions *partitionTable
	log        *slog.Logger
}

// timeline describes how an entity's timelines are stored.
func (in *inspector) timeline(_ context.Context, values url.Values) (any, error) {
	name := values.Get("entity")
	if err := validate.CheckName("entity", name); err != nil {
		return nil, err
	}
	read := in.index.Read
	if values.Get("source") == "store" {
		read = in.index.ReadStore
	}
	ref := entity.Named(name)
	report := admin.Inspection{Entity: name, Partition: ref.Partition}
	err := in.partitions.read(only(ref.Partition), func() error {
		return read(func(view *index.View) (err error) {
			report.Blobs, err = describeBlobs(view, ref)
			return err
		})
	})
	if errors.Is(err, query.ErrUnavailable) {
		return nil, errNotServed()
	}
	return report, err
}

func describeBlobs(view *index.View, ref entity.Ref) ([]admin.Blob, error) {
	blobs := []admin.Blob{} // In JSON it is a list even when it is empty.
	owner, err := view.Entity(ref)
	if owner == nil {
		return blobs, err
	}
	for _, line := range owner.Timelines {
		for _, link := range line.Links[:min(len(line.Links), maxInspected)] {
			// This comes first, since to read the blob caches it.
			described := admin.Blob{
				Verb:   line.Verb,
				Number: link.Number.String(),
				Cached: link.Blob() != nil,
				Newest: time.Unix(0, link.Newest).UTC(),
				Oldest: time.Unix(0, link.Oldest.Time).UTC(),
			}
			blob, err := view.Blob(owner, line.Verb, link)
			if err != nil {
				return nil, err
			}
			for row := range blob.Rows() {
				described.IDs = append(described.IDs, blob.Entry(row).Fields().ID)
			}
			described.Bytes = len(blob.Data())
			blobs = append(blobs, described)
		}
	}
	return blobs, nil
}

func errNotServed() error {
	return api.NewProblem(http.StatusConflict,
		"this node does not serve that partition; tideline status shows which does")
}

// export streams JSON Lines. If it fails midway it breaks the connection, so that the client can't take the part for
// the whole.
func (in *inspector) export(w http.ResponseWriter, r *http.Request) error {
	values := r.URL.Query()
	partitions, err := partitionsParameter(values)
	if err != nil {
		return err
	}
	kind := values.Get("kind")
	if !slices.Contains(index.ExportKinds, kind) {
		return validate.Refuse("kind", "want one of %q", index.ExportKinds)
	}
	if !in.exports(partitions) {
		return errNotServed()
	}

	w.Header().Set("Content-Type", "application/x-ndjson")
	out := bufio.NewWriterSize(w, exportBufferBytes)
	for partition := range partitions.All() {
		exportErr := in.exportPartition(out, partition, kind)
		flushErr := out.Flush()
		if err := errors.Join(exportErr, flushErr); err != nil {
			in.log.Warn("an export was cut short", "err", err)
			panic(http.ErrAbortHandler)
		}
	}
	return nil
}

// exports reports whether the node exports all of some partitions. Besides those that it answers for, it exports those
// of which it may have the last copy.
func (in *inspector) exports(partitions entity.PartitionSet) bool {
	state := in.partitions.state()
	return state.Answers(partitions.Without(state.Halted).Without(state.CaughtUp))
}

// exportPartition checks the partition again afterwards, since one that was dropped meanwhile would have seemed empty.
func (in *inspector) exportPartition(out io.Writer, partition int32, kind string) error {
	if !in.exports(only(partition)) {
		return query.ErrUnavailable
	}
	err := in.index.Export(partition, kind, func(line []byte) error {
		_, err := out.Write(append(line, '\n'))
		return err
	})
	if err != nil {
		return err
	}
	if !in.exports(only(partition)) {
		return query.ErrUnavailable
	}
	return nil
}
