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

// A fixture is an index that changes, and its backups.
type fixture struct {
	repo   *Repository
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

func (fx *fixture) apply(actor string, first, end int, kind change.Kind) {
	var changes []index.Logged
	for i := first; i < end; i++ {
		a := schemas.Activity{Actor: actor, ID: fmt.Sprint(i), Time: time.Unix(int64(i), 0), Object: textOf(actor, i)}
		c := change.Change{Kind: kind, Entity: actor, Activity: entry.NewKey(a.Actor, a.ID)}
		if kind == change.Filed {
			c.Entry = entry.NewEntry(&a)
		}
		fx.offset++
		changes = append(changes, index.Logged{Change: c, Offset: fx.offset})
	}
	must(0, fx.ix.Apply(entity.Named(actor).Partition, changes, index.Checkpoint{Offset: fx.offset + 1}))
}

func (fx *fixture) request(partitions entity.PartitionSet, node string) Request {
	fx.now = fx.now.Add(time.Hour)
	return Request{
		Index:      fx.ix,
		Partitions: partitions,
		Check:      always,
		Node:       node,
		Time:       fx.now,
		Keep:       fx.keep,
		Bookmark:   func(int32) *kafka.Bookmark { return nil },
	}
}

func (fx *fixture) backUp(partitions entity.PartitionSet, node string) *Manifest {
	return must(fx.repo.BackUp(fx.t.Context(), fx.request(partitions, node)))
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

func (fx *fixture) expectRestored(want map[string]string, check history.Check) {
	fx.t.Helper()
	fresh := newIndex(fx.t)
	must(fx.repo.Restore(fx.t.Context(), fresh, must(fx.repo.List(fx.t.Context())), entity.Everywhere, check))
	if got := contents(fresh); !maps.Equal(got, want) {
		fx.t.Fatalf("restored %d keys at %s and %s, want %d at %s and %s",
			len(got), got["ann"], got["bob"], len(want), want["ann"], want["bob"])
	}
}

// always finds that every position fits the log.
func always(context.Context, map[int32]history.Position) (*history.Report, error) {
	return new(history.Report), nil
}

func (fx *fixture) damage(name string) {
	data := must(fx.repo.bucket.blobs.ReadAll(fx.t.Context(), name))
	data[len(data)/2] ^= 1
	must(0, fx.repo.bucket.blobs.WriteAll(fx.t.Context(), name, data, nil))
}

func newFixture(t *testing.T, where string) *fixture {
	fx := &fixture{
		repo:  must(Open(t.Context(), where, quiet)),
		t:     t,
		ix:    newIndex(t),
		spare: newIndex(t),
		keep:  24,
		now:   time.Now().Add(-1000 * time.Hour),
	}
	t.Cleanup(func() { must(0, fx.repo.Close()) })
	fx.apply("ann", 0, 500, change.Filed)
	fx.apply("bob", 0, 500, change.Filed)
	return fx
}

func eachRepository(t *testing.T, test func(*fixture)) {
	for name, where := range map[string]func(*testing.T) string{"folder": (*testing.T).TempDir, "s3": startS3} {
		t.Run(name, func(t *testing.T) {
			test(newFixture(t, where(t)))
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
	// Nothing of the machine's own is read, and nothing but the server is called.
	for name, value := range map[string]string{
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
	eachRepository(t, func(fx *fixture) {
		ann := entity.Named("ann").Partition
		bob := entity.Named("bob").Partition
		first := fx.backUp(entity.Everywhere, "whole")
		fx.apply("ann", 500, 505, change.Filed)
		fx.apply("ann", 20, 40, change.Deleted)
		second := fx.backUp(entity.Range(ann, ann+1), "half-1")
		third := fx.backUp(entity.Range(bob, bob+1), "half-2")
		saved := second.Partitions[ann]
		if *saved.Full != *first.Partitions[ann].Full || saved.Diff.Size > saved.Full.Size/5 {
			fx.t.Errorf("got %+v and %+v", saved.Full, saved.Diff)
		}
		if slices.ContainsFunc(third.Partitions[bob].Files(), third.Wrote) {
			fx.t.Error("a partition that had not changed was written again")
		}
		fx.expectRestored(contents(fx.ix), always)
		latest := must(fx.repo.Latest(fx.t.Context(), "half-1"))
		if !latest.Equal(second.Time.Truncate(time.Millisecond)) {
			fx.t.Errorf("got %v", latest)
		}
	})
}

func TestADamagedOrUnfitBackupGivesWayToTheOneBefore(t *testing.T) {
	eachRepository(t, func(fx *fixture) {
		ann := entity.Named("ann").Partition
		first := fx.backUp(entity.Everywhere, "n")
		want := contents(fx.ix)
		fx.apply("ann", 500, 510, change.Filed)
		second := fx.backUp(entity.Everywhere, "n")
		fx.expectRestored(want, func(_ context.Context, positions map[int32]history.Position) (*history.Report, error) {
			report := &history.Report{Misfits: make(map[int32]error)}
			for p, position := range positions {
				if position.Offset > 1001 {
					report.Misfits[p] = errors.New("ahead of the log")
				}
			}
			return report, nil
		})

		fx.damage(second.Partitions[ann].Diff.Name)
		err := must(fx.repo.Verify(fx.t.Context(), second, always))
		if !errors.Is(err, ErrDamaged) || must(fx.repo.Verify(fx.t.Context(), first, always)) != nil {
			fx.t.Errorf("got %v", err)
		}
		fx.expectRestored(want, always)
		fx.damage(manifestName(fx.backUp(entity.Everywhere, "n").ID))
		fx.expectRestored(want, always)

		must(0, fx.repo.bucket.blobs.Delete(fx.t.Context(), first.Partitions[ann].Full.Name))
		maps.DeleteFunc(want, func(key, _ string) bool { return key[:3] == "ann" })
		fx.expectRestored(want, always)
		fx.apply("ann", 510, 511, change.Filed)
		fx.backUp(entity.Everywhere, "n")
		fx.expectRestored(contents(fx.ix), always)
	})
}

func TestRetentionKeepsTheLatestOfEachPartitionAndWhatTheyRestOn(t *testing.T) {
	eachRepository(t, func(fx *fixture) {
		ann := entity.Named("ann").Partition
		ids := []string{fx.backUp(entity.Everywhere, "gone").ID}
		for i := 1; i <= 6; i++ {
			fx.apply("ann", 500*i, 500*i+500, change.Filed)
			ids = append(ids, fx.backUp(entity.Range(ann, ann+1), "n").ID)
			must(0, fx.repo.Prune(fx.t.Context(), 2, time.Now()))
		}
		if got := must(fx.repo.ids(fx.t.Context())); !slices.Equal(got, []string{ids[6], ids[5], ids[0]}) {
			fx.t.Errorf("kept %v of %v", got, ids)
		}
		needed := make(map[string]bool)
		for _, m := range must(fx.repo.List(fx.t.Context())) {
			must(0, must(fx.repo.Verify(fx.t.Context(), m, always)))
			for _, saved := range m.Partitions {
				for _, f := range saved.Files() {
					needed[f.Name] = true
				}
			}
		}
		must(0, fx.repo.bucket.each(fx.t.Context(), "partitions/", func(object *blob.ListObject) error {
			if !needed[object.Key] {
				fx.t.Errorf("%s is left over", object.Key)
			}
			return nil
		}))
		fx.expectRestored(contents(fx.ix), always)
	})
}
