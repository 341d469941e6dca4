package backup

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"gocloud.dev/blob"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// abandoned is the age at which a file that no manifest names can't be of a backup in progress.
const abandoned = 48 * time.Hour

// Prune keeps the latest backups of each partition, and removes the files that those don't need.
//
// A backup can be among the latest for some of its partitions only, as after its node has gone. It then gives up the
// others, or their deleted text would stay for as long as any one partition has no newer backups.
func (v *Vault) Prune(ctx context.Context, keep int, now time.Time) error {
	manifests, err := v.List(ctx)
	if err != nil || slices.ContainsFunc(manifests, func(m *Manifest) bool { return errors.Is(m.Fault, errTooNew) }) {
		return err // We can't tell what a later release's backup needs.
	}
	var newer [entity.Partitions]int
	// needed has every file that a manifest has named, and says whether one still does.
	needed := make(map[string]bool)
	for i, m := range manifests {
		had := len(m.Partitions)
		maps.DeleteFunc(m.Partitions, func(p int32, saved Partition) bool {
			wanted := newer[p] < keep
			newer[p]++
			for _, f := range saved.Files() {
				needed[f.Name] = needed[f.Name] || wanted
			}
			return !wanted
		})
		switch {
		case had == 0 && i < keep: // One that is empty or damaged stays for a while, to be seen.
		case len(m.Partitions) == 0:
			err = v.bucket.remove(ctx, manifestName(m.ID))
		case len(m.Partitions) < had:
			err = v.seal(ctx, m)
		}
		if err != nil {
			return err
		}
	}
	return v.bucket.each(ctx, "partitions/", func(object *blob.ListObject) error {
		wanted, named := needed[object.Key]
		if wanted || !named && now.Sub(object.ModTime) < abandoned {
			return nil
		}
		return v.bucket.remove(ctx, object.Key)
	})
}
