package backup

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// parallel is how many partitions are copied at once, which hides the latency of a remote bucket.
const parallel = 4

// eachPartition calls do on several goroutines, and starts no more calls after the first error.
func eachPartition(ctx context.Context, partitions entity.PartitionSet, do func(context.Context, int32) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for p := range partitions.All() {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return do(ctx, p)
		})
	}
	return group.Wait()
}

// A Request says what to back up.
type Request struct {
	Index      *index.Index
	Partitions entity.PartitionSet
	// Bookmark returns the one after the last record that has been applied to a partition, or nil.
	Bookmark func(partition int32) *kafka.Bookmark
	// Check compares the positions of earlier backups with the log.
	Check history.Check
	// Node and Time make the backup's id.
	Node string
	Time time.Time
	// Keep is how many backups of each partition are kept.
	Keep int
}

// BackUp makes a backup of some partitions of a node's index.
func (r *Repository) BackUp(ctx context.Context, request Request) (*Manifest, error) {
	bases, err := r.bases(ctx, request)
	if err != nil {
		return nil, err
	}
	now := request.Time.UTC()
	m := &Manifest{
		Format:     formatVersion,
		ID:         now.Format(idLayout) + "-" + request.Node,
		Time:       now,
		Partitions: make(map[int32]Partition),
	}
	var mu sync.Mutex // It guards m.Partitions.
	err = eachPartition(ctx, request.Partitions, func(ctx context.Context, p int32) error {
		return request.Index.Dump(p, func(checkpoint index.Checkpoint, pairs index.Pairs) error {
			saved := Partition{
				TopicID:  checkpoint.TopicID[:],
				Offset:   checkpoint.Offset,
				Epoch:    checkpoint.Epoch,
				Bookmark: request.Bookmark(p),
			}
			name := fmt.Sprintf("%s%03d/%s", partitionsPrefix, p, m.ID)
			if err := r.save(ctx, name, &saved, pairs, bases[p]); err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			m.Partitions[p] = saved
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	m.Schemas, err = request.Index.Schemas()
	if err != nil {
		return nil, err
	}
	// The format can rise while the partitions are read, so like the schemas it is asked for afterwards.
	m.IndexFormat = request.Index.Format()
	return m, r.writeManifest(ctx, m)
}

// bases returns the latest backup of each partition, by any node, where a new one may rest on it.
//
// It may not if it has diverged from the log. Its offset could then be the new backup's, with other content.
//
// Nor may it once as many backups as are kept rest on its full file and differ from it. That file has the text of
// every activity that has been deleted since it was written, and stays until the last of them is pruned. So such text
// is gone after twice as many backups as are kept. To wait until the differences are large is tempting, but a delete
// makes a very small one.
func (r *Repository) bases(ctx context.Context, request Request) (map[int32]Partition, error) {
	manifests, err := r.List(ctx)
	if err != nil {
		return nil, err
	}
	bases := make(map[int32]Partition)
	positions := make(map[int32]history.Position)
	for p := range request.Partitions.All() {
		latest, differing := latestOf(manifests, p)
		if latest.Full != nil && differing < request.Keep {
			bases[p] = latest
			positions[p] = latest.position()
		}
	}
	if len(bases) == 0 {
		return nil, nil
	}
	report, err := request.Check(ctx, positions)
	if err != nil {
		r.log.Warn("backing up in full, since Kafka does not say whether the last backup still matches it", "err", err)
		return nil, ctx.Err()
	}
	for p := range report.Misfits {
		delete(bases, p)
	}
	return bases, nil
}

// latestOf returns the latest backup of a partition, and how many backups are differences from its full file.
func latestOf(manifests []*Manifest, p int32) (latest Partition, differing int) {
	for _, m := range manifests {
		saved, ok := m.Partitions[p]
		if !ok || m.IndexFormat > index.FormatVersion {
			continue
		}
		if latest.Full == nil {
			latest = saved
		}
		if saved.Diff != nil && saved.Full.Name == latest.Full.Name {
			differing++
		}
	}
	return latest, differing
}

// save sets a partition's files. It writes as little as it can, given the base, which is zero if there is none.
func (r *Repository) save(ctx context.Context, name string, saved *Partition, pairs index.Pairs, base Partition) error {
	var err error
	if canBuildOn(base, saved.checkpoint()) {
		saved.Diff, err = r.diffAgainst(ctx, name, saved.checkpoint(), pairs, base)
		if !errors.Is(err, ErrDamaged) {
			saved.Full = base.Full
			return err
		}
		r.log.Warn("backing up a partition in full", "reason", err)
	}
	saved.Full, err = r.writeFile(ctx, name+".full", pairs)
	return err
}

// canBuildOn reports whether the base's full file is still worth using. That ends once the differences have grown to
// half of it, unless nothing has changed since the base.
func canBuildOn(base Partition, now index.Checkpoint) bool {
	if base.Full == nil {
		return false
	}
	return base.checkpoint() == now || base.Diff == nil || base.Diff.Size < base.Full.Size/2
}

// diffAgainst returns the file that has a partition's differences from the base's full file. If the partition has not
// changed, that is the base's own, which may be nil.
//
// It reads the full file back to find them. That needs no state on the node, and it checks the file, so that no new
// backup rests on a damaged one.
func (r *Repository) diffAgainst(
	ctx context.Context, name string, now index.Checkpoint, pairs index.Pairs, base Partition,
) (*File, error) {
	if base.checkpoint() != now {
		return r.writeFile(ctx, name+".diff", differences(r.readFile(ctx, base.Full), pairs))
	}
	if err := r.checkFiles(ctx, base); err != nil {
		return nil, err
	}
	return base.Diff, nil
}

// checkFiles reads a partition's files to their end, which compares them with their checksums.
func (r *Repository) checkFiles(ctx context.Context, p Partition) error {
	for _, f := range p.Files() {
		for _, err := range r.readFile(ctx, f) {
			if err != nil {
				return err
			}
		}
	}
	return nil
}
