package backup

import (
	"context"
	"errors"
	"slices"
	"time"

	"gocloud.dev/blob"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// abandonedAfter is the age at which a file that no manifest names can't be of a backup in progress.
const abandonedAfter = 48 * time.Hour

// Prune keeps the latest backups of each partition, and removes the files that those don't need.
//
// A backup can be among the latest for some of its partitions only, as after its node has gone. It then gives up the
// others, or their deleted text would stay for as long as any one partition has no newer backups.
//
// The manifests change first, and the files go last. So if it is cut short, no manifest names a file that is gone.
func (r *Repository) Prune(ctx context.Context, keep int, now time.Time) error {
	manifests, err := r.List(ctx)
	if err != nil {
		return err
	}
	isTooNew := func(m *Manifest) bool { return errors.Is(m.Fault, errTooNew) }
	if slices.ContainsFunc(manifests, isTooNew) {
		return nil // We can't tell what a later release's backup needs.
	}
	plan := prunePlan{limit: keep, needed: make(map[string]bool)}
	for i, m := range manifests {
		had := len(m.Partitions)
		plan.trim(m)
		switch {
		case had == 0 && i < keep: // One that is empty or damaged stays for a while, to be seen.
		case len(m.Partitions) == 0:
			err = r.bucket.remove(ctx, manifestName(m.ID))
		case len(m.Partitions) < had:
			err = r.writeManifest(ctx, m)
		}
		if err != nil {
			return err
		}
	}
	return r.bucket.each(ctx, partitionsPrefix, func(object *blob.ListObject) error {
		if plan.spares(object, now) {
			return nil
		}
		return r.bucket.remove(ctx, object.Key)
	})
}

// A prunePlan takes the manifests, newest first, and works out which files stay.
type prunePlan struct {
	// limit is how many backups of each partition stay, and seen is how many have been met so far.
	limit int
	seen  [entity.Partitions]int
	// needed has every file that a manifest has named, and says whether one still does.
	needed map[string]bool
}

// trim takes out of a manifest the partitions that have enough newer backups.
func (plan *prunePlan) trim(m *Manifest) {
	for p, saved := range m.Partitions {
		stays := plan.seen[p] < plan.limit
		plan.seen[p]++
		for _, f := range saved.Files() {
			plan.needed[f.Name] = plan.needed[f.Name] || stays
		}
		if !stays {
			delete(m.Partitions, p)
		}
	}
}

// spares reports whether a file stays. One that no manifest has named may belong to a backup that is being made.
func (plan *prunePlan) spares(file *blob.ListObject, now time.Time) bool {
	if needed, named := plan.needed[file.Key]; named {
		return needed
	}
	return now.Sub(file.ModTime) < abandonedAfter
}
