package backup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// Restore fills some empty partitions. For each it takes the first of the manifests whose copy is whole, and whose
// position still fits the log. A partition that has no such backup stays empty.
//
// After an error, the partitions that it returns are filled but have yet to be reloaded, and the others may be half
// filled.
func (r *Repository) Restore(
	ctx context.Context,
	ix *index.Index,
	manifests []*Manifest,
	partitions entity.PartitionSet,
	check history.Check,
) (restored entity.PartitionSet, _ error) {
	for _, m := range manifests {
		wanted := m.Covers().Within(partitions).Without(restored)
		if wanted.Empty() && m.Fault == nil {
			continue
		}
		filled, skipped, err := r.restoreFrom(ctx, ix, m, wanted, check)
		restored = restored.With(filled)
		if err != nil {
			return restored, err
		}
		if skipped != nil {
			r.log.Warn("passing over a backup, or a part of it",
				"backup", m.ID, "partitions", wanted.Without(filled), "reason", skipped)
		}
	}
	return restored, ix.Reload(restored)
}

// restoreFrom returns the partitions that it has filled, and why it has passed over one of the others.
func (r *Repository) restoreFrom(ctx context.Context, ix *index.Index, m *Manifest, wanted entity.PartitionSet,
	check history.Check,
) (filled entity.PartitionSet, skipped, err error) {
	if m.Fault != nil {
		return filled, m.Fault, nil
	}
	unfit, skipped, err := m.misfits(ctx, wanted, check)
	if err != nil || unfit == wanted {
		return filled, skipped, err
	}
	if unreadable := ix.Adopt(m.IndexFormat, m.Schemas); unreadable != nil {
		return filled, unreadable, nil
	}
	var mu sync.Mutex // It guards filled and skipped.
	err = eachPartition(ctx, wanted.Without(unfit), func(ctx context.Context, p int32) error {
		damage, err := r.fill(ctx, ix, p, m.Partitions[p])
		mu.Lock()
		defer mu.Unlock()
		switch {
		case damage != nil:
			skipped = damage
		case err == nil:
			filled.Add(p)
		}
		return err
	})
	return filled, skipped, err
}

// fill restores one partition. Damage shows only after some pairs have been written, so it then empties the partition
// again, for an older backup to fill.
func (r *Repository) fill(ctx context.Context, ix *index.Index, p int32, saved Partition) (damage, _ error) {
	pairs := patch(r.readFile(ctx, saved.Full), r.readFile(ctx, saved.Diff))
	err := ix.Fill(p, saved.checkpoint(), pairs)
	if errors.Is(err, ErrDamaged) {
		return err, ix.Drop(entity.Range(p, p+1))
	}
	return nil, err
}

// misfits returns those of some partitions in which the backup has diverged from the log, and the reason of the first.
func (m *Manifest) misfits(ctx context.Context, partitions entity.PartitionSet, check history.Check,
) (unfit entity.PartitionSet, reason, err error) {
	positions := make(map[int32]history.Position)
	for p := range partitions.All() {
		positions[p] = m.Partitions[p].position()
	}
	report, err := check(ctx, positions)
	if err != nil || len(report.Misfits) == 0 {
		return unfit, nil, err
	}
	for p := range report.Misfits {
		unfit.Add(p)
	}
	first := slices.Min(slices.Collect(maps.Keys(report.Misfits)))
	reason = fmt.Errorf("the backup does not match Kafka in %d of its partitions: %w",
		unfit.Len(), report.Misfits[first])
	return unfit, reason, nil
}

// Verify reads all of a backup, and compares it with the log. It returns what is wrong with the backup, or else an
// error that kept it from finding out.
func (r *Repository) Verify(ctx context.Context, m *Manifest, check history.Check) (fault, err error) {
	if m.Fault != nil {
		return m.Fault, nil
	}
	err = eachPartition(ctx, m.Covers(), func(ctx context.Context, p int32) error {
		return r.checkFiles(ctx, m.Partitions[p])
	})
	if errors.Is(err, ErrDamaged) {
		return err, nil
	}
	if err != nil {
		return nil, err
	}
	_, fault, err = m.misfits(ctx, m.Covers(), check)
	return fault, err
}
