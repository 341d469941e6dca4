package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/prometheus/client_golang/prometheus"
	"gocloud.dev/blob"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/schemas"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var quiet = slog.New(slog.DiscardHandler)

func newIndex(t *testing.T) *index.Index {
	s := must(store.Open(store.Config{Dir: t.TempDir(), Memory: 8 << 20, Log: quiet}))
	t.Cleanup(func() { must(0, s.Close()) })
	return must(index.Open(s, index.Config{BlobBytes: 500, CacheBytes: 1 << 20, Metrics: prometheus.NewRegistry()}))
}

// An archive is an index that changes, and its backups.
type archive struct {
	*Vault
	t      *testing.T
	ix     *index.Index
	spare  *index.Index
	keep   int
	now    time.Time
	offset int64
}

var actors = entity.NewSet("ann", "bob")

func textOf(actor string, activity int) string {
	random := rand.New(rand.NewPCG(uint64(activity), uint64(actor[0])))
	return fmt.Sprint(random.Uint64(), random.Uint64())
}

func (h *archive) apply(actor string, first, end int, kind change.Kind) {
	var changes []index.Logged
	for i := first; i < end; i++ {
		entry := entry.NewEntry(&schemas.Activity{Actor: actor, ID: fmt.Sprint(i), Time: time.Unix(int64(i), 0), Object: textOf(actor, i)})
		h.offset++
		changes = append(changes, index.Logged{Offset: h.offset, Change: change.Change{Kind: kind, Entity: actor, Activity: entry.Position().Key, Entry: entry}})
	}
	must(0, h.ix.Apply(entity.Named(actor).Partition, changes, index.Checkpoint{Offset: h.offset + 1}))
}

func (h *archive) order(partitions entity.PartitionSet, node string) Order {
	h.now = h.now.Add(time.Hour)
	return Order{
		Index:      h.ix,
		Partitions: partitions,
		Check:      always,
		Node:       node,
		Time:       h.now,
		Keep:       h.keep,
		Bookmark:   func(int32) *kafka.Bookmark { return nil },
	}
}

func (h *archive) backUp(partitions entity.PartitionSet, node string) *Manifest {
	return must(h.BackUp(h.t.Context(), h.order(partitions, node)))
}

func contents(ix *index.Index) map[string]string {
	all := make(map[string]string)
	for _, e := range actors {
		must(0, ix.Dump(e.Partition, func(checkpoint index.Checkpoint, pairs index.Pairs) error {
			all[e.Name] = fmt.Sprint(checkpoint)
			for pair, err := range pairs {
				all[e.Name+string(must(pair, err).Key)] = string(pair.Value)
			}
			return nil
		}))
	}
	return all
}

func (h *archive) expectRestored(want map[string]string, check history.Check) {
	h.t.Helper()
	fresh := newIndex(h.t)
	must(h.Restore(h.t.Context(), fresh, must(h.List(h.t.Context())), entity.Everywhere, check))
	if got := contents(fresh); !maps.Equal(got, want) {
		h.t.Fatalf("restored %d keys at %s and %s, want %d at %s and %s", len(got), got["ann"], got["bob"], len(want), want["ann"], want["bob"])
	}
}

// always finds that every position fits the log.
func always(context.Context, map[int32]history.Position) (*history.Report, error) {
	return new(history.Report), nil
}

func (h *archive) damage(name string) {
	data := must(h.bucket.blobs.ReadAll(h.t.Context(), name))
	data[len(data)/2] ^= 1
	must(0, h.bucket.blobs.WriteAll(h.t.Context(), name, data, nil))
}

func newArchive(t *testing.T, where string) *archive {
	h := &archive{
		Vault: must(Open(t.Context(), where, quiet)),
		t:     t,
		ix:    newIndex(t),
		spare: newIndex(t),
		keep:  24,
		now:   time.Now().Add(-1000 * time.Hour),
	}
	t.Cleanup(func() { must(0, h.Close()) })
	h.apply("ann", 0, 500, change.Filed)
	h.apply("bob", 0, 500, change.Filed)
	return h
}

func eachVault(t *testing.T, test func(*archive)) {
	for name, where := range map[string]func(*testing.T) string{"folder": (*testing.T).TempDir, "s3": startS3} {
		t.Run(name, func(t *testing.T) {
			test(newArchive(t, where(t)))
		})
	}
}

func startS3(t *testing.T) string {
	return startS3Behind(t, func(s3 http.Handler) http.Handler { return s3 })
}

func startS3Behind(t *testing.T, wrap func(http.Handler) http.Handler) string {
	backend := s3mem.New()
	must(0, backend.CreateBucket("bucket"))
	server := httptest.NewServer(wrap(gofakes3.New(backend).Server()))
	t.Cleanup(server.Close)
	none := filepath.Join(t.TempDir(), "none")
	for name, value := range map[string]string{ // Nothing of the machine's own is read, and nothing but the server is called.
		"AWS_ACCESS_KEY_ID":           "test",
		"AWS_SECRET_ACCESS_KEY":       "test",
		"AWS_EC2_METADATA_DISABLED":   "true",
		"AWS_CONFIG_FILE":             none,
		"AWS_SHARED_CREDENTIALS_FILE": none,
	} {
		t.Setenv(name, value)
	}
	return "s3://bucket/some/prefix?region=test&use_path_style=true&endpoint=" + server.URL
}

func TestABackupWritesOnlyWhatChangedAndAnyNodeRestoresIt(t *testing.T) {
	eachVault(t, func(h *archive) {
		ann := entity.Named("ann").Partition
		bob := entity.Named("bob").Partition
		first := h.backUp(entity.Everywhere, "whole")
		h.apply("ann", 500, 505, change.Filed)
		h.apply("ann", 20, 40, change.Deleted)
		second := h.backUp(entity.Range(ann, ann+1), "half-1")
		third := h.backUp(entity.Range(bob, bob+1), "half-2")
		if saved := second.Partitions[ann]; *saved.Full != *first.Partitions[ann].Full || saved.Diff.Size > saved.Full.Size/5 {
			h.t.Errorf("got %+v and %+v", saved.Full, saved.Diff)
		}
		if slices.ContainsFunc(third.Partitions[bob].Files(), third.Wrote) {
			h.t.Error("a partition that had not changed was written again")
		}
		h.expectRestored(contents(h.ix), always)
		if latest := must(h.Latest(h.t.Context(), "half-1")); !latest.Equal(second.Time.Truncate(time.Millisecond)) {
			h.t.Errorf("got %v", latest)
		}
	})
}

func TestADamagedOrUnfitBackupGivesWayToTheOneBefore(t *testing.T) {
	eachVault(t, func(h *archive) {
		ann := entity.Named("ann").Partition
		first := h.backUp(entity.Everywhere, "n")
		want := contents(h.ix)
		h.apply("ann", 500, 510, change.Filed)
		second := h.backUp(entity.Everywhere, "n")
		h.expectRestored(want, func(_ context.Context, positions map[int32]history.Position) (*history.Report, error) {
			report := &history.Report{Misfits: make(map[int32]error)}
			for p, position := range positions {
				if position.Offset > 1001 {
					report.Misfits[p] = errors.New("ahead of the log")
				}
			}
			return report, nil
		})

		h.damage(second.Partitions[ann].Diff.Name)
		err := must(h.Verify(h.t.Context(), second, always))
		if !errors.Is(err, ErrDamaged) || must(h.Verify(h.t.Context(), first, always)) != nil {
			h.t.Errorf("got %v", err)
		}
		h.expectRestored(want, always)
		h.damage(manifestName(h.backUp(entity.Everywhere, "n").ID))
		h.expectRestored(want, always)

		must(0, h.bucket.blobs.Delete(h.t.Context(), first.Partitions[ann].Full.Name))
		maps.DeleteFunc(want, func(key, _ string) bool { return key[:3] == "ann" })
		h.expectRestored(want, always)
		h.apply("ann", 510, 511, change.Filed)
		h.backUp(entity.Everywhere, "n")
		h.expectRestored(contents(h.ix), always)
	})
}

func TestRetentionKeepsTheLatestOfEachPartitionAndWhatTheyRestOn(t *testing.T) {
	eachVault(t, func(h *archive) {
		ann := entity.Named("ann").Partition
		ids := []string{h.backUp(entity.Everywhere, "gone").ID}
		for i := 1; i <= 6; i++ {
			h.apply("ann", 500*i, 500*i+500, change.Filed)
			ids = append(ids, h.backUp(entity.Range(ann, ann+1), "n").ID)
			must(0, h.Prune(h.t.Context(), 2, time.Now()))
		}
		if got := must(h.ids(h.t.Context())); !slices.Equal(got, []string{ids[6], ids[5], ids[0]}) {
			h.t.Errorf("kept %v of %v", got, ids)
		}
		needed := make(map[string]bool)
		for _, m := range must(h.List(h.t.Context())) {
			must(0, must(h.Verify(h.t.Context(), m, always)))
			for _, saved := range m.Partitions {
				for _, f := range saved.Files() {
					needed[f.Name] = true
				}
			}
		}
		must(0, h.bucket.each(h.t.Context(), "partitions/", func(object *blob.ListObject) error {
			if !needed[object.Key] {
				h.t.Errorf("%s is left over", object.Key)
			}
			return nil
		}))
		h.expectRestored(contents(h.ix), always)
	})
}
