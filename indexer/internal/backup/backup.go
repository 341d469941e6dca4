package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"gocloud.dev/blob"
	"gocloud.dev/gcerrors"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/entity"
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

// BackUp makes a backup of some partitions of a node's index.
func (v *Vault) BackUp(ctx context.Context, ix *index.Index, partitions entity.PartitionSet, node string, now time.Time) (*Manifest, error) {
	earlier, err := v.List(ctx)
	if err != nil {
		return nil, err
	}
	m := &Manifest{
		Format: formatVersion, ID: now.UTC().Format(idLayout) + "-" + node, Time: now.UTC(),
		Partitions: make(map[int32]Partition),
	}
	var mu sync.Mutex
	err = eachPartition(ctx, partitions, func(ctx context.Context, p int32) error {
		return ix.Dump(p, func(checkpoint index.Checkpoint, pairs index.Pairs) error {
			saved, err := v.save(ctx, fmt.Sprintf("partitions/%03d/%s", p, m.ID), checkpoint, pairs, previous(earlier, p, checkpoint))
			mu.Lock()
			defer mu.Unlock()
			m.Partitions[p] = saved
			return err
		})
	})
	if err == nil {
		m.Schemas, err = ix.Schemas()
	}
	if err != nil {
		return nil, err
	}
	// The format can rise while the partitions are read, so it is asked for afterwards.
	m.IndexFormat = ix.Format()
	return m, v.seal(ctx, m)
}

// previous returns the latest backup of a partition from the same topic, by any node.
func previous(manifests []*Manifest, p int32, checkpoint index.Checkpoint) Partition {
	for _, m := range manifests {
		if saved, ok := m.Partitions[p]; ok && bytes.Equal(saved.TopicID, checkpoint.TopicID[:]) && m.IndexFormat <= index.FormatVersion {
			return saved
		}
	}
	return Partition{}
}

// save writes a partition as its differences from the last full file, until they grow to half of that.
//
// It reads the full file back to find them. That needs no state on the node,
// and checks the file, so that no new backup rests on a damaged one.
func (v *Vault) save(ctx context.Context, name string, checkpoint index.Checkpoint, pairs index.Pairs, last Partition) (saved Partition, err error) {
	saved = Partition{TopicID: checkpoint.TopicID[:], Offset: checkpoint.Offset, Epoch: checkpoint.Epoch, Full: last.Full}
	switch {
	case last.Full == nil:
	case last.Offset == saved.Offset && last.Epoch == saved.Epoch:
		if err = v.check(ctx, last); !errors.Is(err, ErrDamaged) {
			return last, err
		}
	case last.Diff == nil || last.Diff.Size < last.Full.Size/2:
		if saved.Diff, err = v.write(ctx, name+".diff", differences(v.read(ctx, last.Full), pairs)); !errors.Is(err, ErrDamaged) {
			return saved, err
		}
	}
	if err != nil {
		v.log.Warn("backing up a partition in full", "reason", err)
	}
	saved.Full, err = v.write(ctx, name+".full", pairs)
	return saved, err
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

// Verify reads all of a backup.
func (v *Vault) Verify(ctx context.Context, m *Manifest) error {
	if m.Fault != nil {
		return m.Fault
	}
	return eachPartition(ctx, m.Covers(), func(ctx context.Context, p int32) error { return v.check(ctx, m.Partitions[p]) })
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

// Restore fills each of some empty partitions from the first of the manifests
// that has it whole, at a checkpoint that fits. It leaves the others empty.
func (v *Vault) Restore(ctx context.Context, ix *index.Index, manifests []*Manifest, partitions entity.PartitionSet,
	fits func(int32, index.Checkpoint) error,
) (restored entity.PartitionSet, _ error) {
	var mu sync.Mutex
	for _, m := range manifests {
		wanted := m.Covers().Within(partitions).Without(restored)
		if wanted.Empty() && m.Fault == nil {
			continue
		}
		skipped := m.Fault
		if skipped == nil {
			skipped = ix.Adopt(m.IndexFormat, m.Schemas)
		}
		if skipped == nil {
			err := eachPartition(ctx, wanted, func(ctx context.Context, p int32) error {
				unfit, err := v.restore(ctx, ix, p, m.Partitions[p], fits)
				mu.Lock()
				defer mu.Unlock()
				if unfit != nil {
					skipped = unfit
				} else if err == nil {
					restored.Add(p)
				}
				return err
			})
			if err != nil {
				return restored, err
			}
		}
		if skipped != nil {
			v.log.Warn("passing over a backup, or a part of it", "backup", m.ID, "partitions", wanted.Without(restored), "reason", skipped)
		}
	}
	return restored, ix.Reload(restored)
}

func (v *Vault) restore(ctx context.Context, ix *index.Index, p int32, saved Partition, fits func(int32, index.Checkpoint) error) (unfit, err error) {
	checkpoint := index.Checkpoint{Offset: saved.Offset, Epoch: saved.Epoch}
	copy(checkpoint.TopicID[:], saved.TopicID)
	if unfit = fits(p, checkpoint); unfit != nil {
		return unfit, nil
	}
	if err = ix.Fill(p, checkpoint, patch(v.read(ctx, saved.Full), v.read(ctx, saved.Diff))); errors.Is(err, ErrDamaged) {
		return err, ix.Drop(entity.Range(p, p+1))
	}
	return nil, err
}

// abandoned is the age at which a file that no manifest names can't be of a backup in progress.
const abandoned = 48 * time.Hour

// Prune removes the backups in which every partition has keep newer ones, and the files that no other needs.
func (v *Vault) Prune(ctx context.Context, keep int, now time.Time) error {
	manifests, err := v.List(ctx)
	if err != nil || slices.ContainsFunc(manifests, func(m *Manifest) bool { return errors.Is(m.Fault, errTooNew) }) {
		return err // We can't tell what a later release's backup needs.
	}
	var newer [entity.Partitions]int
	needed, freed := make(map[string]bool), make(map[string]bool)
	for i, m := range manifests {
		wanted := len(m.Partitions) == 0 && i < keep // One that is empty or damaged stays for a while, to be seen.
		for p := range m.Partitions {
			wanted = wanted || newer[p] < keep
			newer[p]++
		}
		files := needed
		if !wanted {
			if err := v.remove(ctx, manifestName(m.ID)); err != nil {
				return err
			}
			files = freed
		}
		for _, saved := range m.Partitions {
			for _, f := range saved.Files() {
				files[f.Name] = true
			}
		}
	}
	return v.each(ctx, "partitions/", func(object *blob.ListObject) error {
		if needed[object.Key] || !freed[object.Key] && now.Sub(object.ModTime) < abandoned {
			return nil
		}
		return v.remove(ctx, object.Key)
	})
}

func (v *Vault) remove(ctx context.Context, name string) error {
	if err := v.bucket.Delete(ctx, name); gcerrors.Code(err) != gcerrors.NotFound {
		return err
	}
	return nil
}
