package indexer

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// Operations returns what an operator can have this node do.
func (n *Node) Operations() admin.Operations {
	pause := func(on bool) api.Handler {
		return admin.Do(func() error {
			n.paused.Store(on)
			n.announceStall()
			return nil
		})
	}
	return admin.Operations{
		"pause":  pause(true),
		"resume": pause(false),
		"drop-caches": admin.Do(func() error {
			n.index.Uncache(entity.Everywhere)
			return nil
		}),
		"compact":  admin.Answer(n.compactNow),
		"timeline": admin.Answer(n.inspect),
		"export":   n.export,
		"backup":   n.withVault(n.backUpNow),
		"backups":  n.withVault(n.listBackups),
		"restore":  n.withVault(n.restoreAgain),
		"recover":  admin.Answer(n.recoverDiverged),
		"discard":  admin.Answer(n.discardHalted),
	}
}

func (n *Node) compactNow(ctx context.Context, _ url.Values) (any, error) {
	if n.cannotWrite() {
		return nil, api.NewProblem(http.StatusConflict,
			"a compaction writes new files before it removes any, and %s; free some space first", n.stalled())
	}
	return admin.Done, n.compact(ctx)
}

func (n *Node) inspect(_ context.Context, values url.Values) (any, error) {
	name := values.Get("entity")
	if err := validate.CheckName("entity", name); err != nil {
		return nil, err
	}
	read := n.index.Read
	if values.Get("source") == "store" {
		read = n.index.ReadStore
	}
	ref := entity.Named(name)
	report := admin.Inspection{Entity: name, Partition: ref.Partition, Blobs: []admin.Blob{}}
	err := n.reading(entity.Set{ref}.Partitions(), func() error {
		return read(func(v *index.View) (err error) {
			report.Blobs, err = describeBlobs(v, ref, report.Blobs[:0])
			return err
		})
	})
	return report, notServed(err)
}

// maxInspected bounds the blobs that are shown of one timeline.
const maxInspected = 1000

func describeBlobs(v *index.View, ref entity.Ref, blobs []admin.Blob) ([]admin.Blob, error) {
	e, err := v.Entity(ref)
	if e == nil {
		return blobs, err
	}
	for _, t := range e.Timelines {
		for _, link := range t.Links[:min(len(t.Links), maxInspected)] {
			b := admin.Blob{
				Verb:   t.Verb,
				Number: link.Number.String(),
				Cached: link.Blob() != nil,
				Newest: time.Unix(0, link.Newest).UTC(),
				Oldest: time.Unix(0, link.Oldest.Time).UTC(),
			}
			blob, err := v.Blob(e, t.Verb, link)
			if err != nil {
				return nil, err
			}
			for i := range blob.Rows() {
				b.IDs = append(b.IDs, blob.Entry(i).Fields().ID)
			}
			b.Bytes = len(blob.Data())
			blobs = append(blobs, b)
		}
	}
	return blobs, nil
}

func notServed(err error) error {
	if errors.Is(err, query.ErrUnavailable) {
		return api.NewProblem(http.StatusConflict, "this node does not serve that partition; tideline status shows which does")
	}
	return err
}

func partitionsParameter(values url.Values) (partitions entity.PartitionSet, _ error) {
	if err := partitions.UnmarshalText([]byte(values.Get("partitions"))); err != nil || partitions.Empty() {
		return partitions, validate.Refuse("partitions", "want ranges such as 0-359")
	}
	return partitions, nil
}

// export streams JSON Lines. If it fails midway it breaks the connection, so that the client can't take the part for the whole.
func (n *Node) export(w http.ResponseWriter, r *http.Request) error {
	kind := r.URL.Query().Get("kind")
	partitions, err := partitionsParameter(r.URL.Query())
	switch {
	case err != nil:
		return err
	case !slices.Contains(index.ExportKinds, kind):
		return validate.Refuse("kind", "want one of %q", index.ExportKinds)
	case !n.holding().exports(partitions):
		return notServed(query.ErrUnavailable)
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	out := bufio.NewWriterSize(w, 64<<10)
	for p := range partitions.All() {
		err := n.exportPartition(out, p, kind)
		err = errors.Join(err, out.Flush())
		if err != nil {
			n.config.Log.Warn("an export was cut short", "err", err)
			panic(http.ErrAbortHandler)
		}
	}
	return nil
}

// exports also holds for what the node does not serve, but may have the last copy of.
func (h *holding) exports(partitions entity.PartitionSet) bool {
	return h.answers(partitions.Without(h.halted).Without(h.caughtUp))
}

// exportPartition looks again afterwards, since a partition that was dropped meanwhile would have seemed empty.
func (n *Node) exportPartition(out io.Writer, p int32, kind string) error {
	one := entity.Range(p, p+1)
	if !n.holding().exports(one) {
		return query.ErrUnavailable
	}
	err := n.index.Export(p, kind, func(line []byte) error {
		_, err := out.Write(append(line, '\n'))
		return err
	})
	if err == nil && !n.holding().exports(one) {
		return query.ErrUnavailable
	}
	return err
}

func (n *Node) withVault(answer func(context.Context, url.Values) (any, error)) api.Handler {
	return admin.Answer(func(ctx context.Context, values url.Values) (any, error) {
		if n.vault == nil {
			return nil, api.NewProblem(http.StatusConflict, "this node has no place for backups; start it with --backup")
		}
		return answer(ctx, values)
	})
}

func (n *Node) backUpNow(ctx context.Context, _ url.Values) (any, error) {
	m, err := n.backUp(ctx)
	if err != nil {
		return nil, api.NewProblem(http.StatusBadGateway, "the backup failed: %v", err)
	}
	// A caller takes all that the node is announced to serve for backed up.
	h := n.holding()
	if left := h.standIn.Within(h.assigned); !left.Empty() {
		return nil, api.NewProblem(http.StatusConflict,
			"the backup %s lacks %s, where this node can't follow Kafka; see tideline status",
			m.ID, namePartitions(left))
	}
	return summarize(m, nil), nil
}

func (n *Node) listBackups(ctx context.Context, values url.Values) (any, error) {
	verify, err := api.Flag(values, "verify")
	if err != nil {
		return nil, err
	}
	manifests, err := n.findBackups(ctx, values.Get("id"))
	if err != nil {
		return nil, err
	}
	list := make([]admin.Backup, len(manifests))
	for i, m := range manifests {
		fault := m.Fault
		if verify {
			fault, err = n.vault.Verify(ctx, m, n.checkOnce)
		}
		if err != nil {
			return nil, api.NewProblem(http.StatusBadGateway, "could not verify the backup %s: %v", m.ID, err)
		}
		list[i] = summarize(m, fault)
	}
	return list, nil
}

// findBackups returns the one with an id, or all for "".
func (n *Node) findBackups(ctx context.Context, id string) ([]*backup.Manifest, error) {
	manifests, err := n.vault.List(ctx)
	if err != nil {
		return nil, api.NewProblem(http.StatusBadGateway, "could not list the backups: %v", err)
	}
	manifests = slices.DeleteFunc(manifests, func(m *backup.Manifest) bool { return id != "" && m.ID != id })
	if id != "" && len(manifests) == 0 {
		return nil, api.NewProblem(http.StatusNotFound, "there is no backup %.80q", id)
	}
	return manifests, nil
}

func summarize(m *backup.Manifest, fault error) admin.Backup {
	b := admin.Backup{ID: m.ID, Time: m.Time, Partitions: m.Covers().Len()}
	if fault != nil {
		b.Fault = fault.Error()
	}
	for _, saved := range m.Partitions {
		for _, f := range saved.Files() {
			b.Bytes += f.Size
			if m.Wrote(f) {
				b.NewBytes += f.Size
			}
		}
	}
	return b
}
