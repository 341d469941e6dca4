package backup

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// parallel hides the latency of a remote bucket.
const parallel = 4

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

// An Order says what to back up.
type Order struct {
	Index      *index.Index
	Partitions entity.PartitionSet
	// Bookmark returns the one after the last record that has been applied to a partition, or nil.
	Bookmark func(partition int32) *kafka.Bookmark
	Check    history.Check
	Node     string
	Time     time.Time
	// Keep is how many backups of each partition are kept.
	Keep int
}

// BackUp makes a backup of some partitions of a node's index.
func (v *Vault) BackUp(ctx context.Context, order Order) (*Manifest, error) {
	bases, err := v.bases(ctx, order)
	if err != nil {
		return nil, err
	}
	now := order.Time.UTC()
	m := &Manifest{
		Format:     formatVersion,
		ID:         now.Format(idLayout) + "-" + order.Node,
		Time:       now,
		Partitions: make(map[int32]Partition),
	}
	var mu sync.Mutex
	err = eachPartition(ctx, order.Partitions, func(ctx context.Context, p int32) error {
		return order.Index.Dump(p, func(checkpoint index.Checkpoint, pairs index.Pairs) error {
			saved := Partition{
				TopicID:  checkpoint.TopicID[:],
				Offset:   checkpoint.Offset,
				Epoch:    checkpoint.Epoch,
				Bookmark: order.Bookmark(p),
			}
			err := v.save(ctx, fmt.Sprintf("partitions/%03d/%s", p, m.ID), &saved, pairs, bases[p])
			mu.Lock()
			defer mu.Unlock()
			m.Partitions[p] = saved
			return err
		})
	})
	if err == nil {
		m.Schemas, err = order.Index.Schemas()
	}
	if err != nil {
		return nil, err
	}
	// The format can rise while the partitions are read, so it is asked for afterwards.
	m.IndexFormat = order.Index.Format()
	return m, v.seal(ctx, m)
}

// bases returns the latest backup of each partition, by any node, where a new one may rest on it.
//
// It may not if it has diverged from the log. Its offset could then be the new backup's, with other content.
//
// Nor may it once as many backups as are kept rest on its full file and differ from it. That file has the text of
// every activity that has been deleted since it was written, and stays until the last of them is pruned. So such text
// is gone after twice as many backups as are kept. To wait until the differences are large is tempting, but a delete
// makes a very small one.
func (v *Vault) bases(ctx context.Context, order Order) (map[int32]Partition, error) {
	manifests, err := v.List(ctx)
	if err != nil {
		return nil, err
	}
	bases := make(map[int32]Partition)
	positions := make(map[int32]history.Position)
	for p := range order.Partitions.All() {
		latest, differing := latestOf(manifests, p)
		if latest.Full != nil && differing < order.Keep {
			bases[p] = latest
			positions[p] = latest.position()
		}
	}
	if len(bases) == 0 {
		return nil, nil
	}
	report, err := order.Check(ctx, positions)
	if err != nil {
		v.log.Warn("backing up in full, since Kafka does not say whether the last backup still matches it", "err", err)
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

// save writes a partition's files: its differences from the base's full file, until they grow to half of that.
//
// It reads the full file back to find them. That needs no state on the node,
// and checks the file, so that no new backup rests on a damaged one.
func (v *Vault) save(ctx context.Context, name string, saved *Partition, pairs index.Pairs, base Partition) error {
	var err error
	switch {
	case base.Full == nil:
	case base.position().Checkpoint == saved.position().Checkpoint:
		err = v.check(ctx, base)
		if !errors.Is(err, ErrDamaged) {
			saved.Full = base.Full
			saved.Diff = base.Diff
			return err
		}
	case base.Diff == nil || base.Diff.Size < base.Full.Size/2:
		saved.Full = base.Full
		saved.Diff, err = v.write(ctx, name+".diff", differences(v.read(ctx, base.Full), pairs))
		if !errors.Is(err, ErrDamaged) {
			return err
		}
	}
	if err != nil {
		v.log.Warn("backing up a partition in full", "reason", err)
	}
	saved.Full, err = v.write(ctx, name+".full", pairs)
	return err
}

func (v *Vault) check(ctx context.Context, p Partition) error {
	for _, f := range p.Files() {
		for _, err := range v.read(ctx, f) {
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// Wrote reports whether a file of the backup is its own, and not an earlier one's.
func (m *Manifest) Wrote(f *File) bool { return strings.Contains(f.Name, m.ID) }

// Covers returns the partitions that the backup has.
func (m *Manifest) Covers() (partitions entity.PartitionSet) {
	for p := range m.Partitions {
		partitions.Add(p)
	}
	return partitions
}
