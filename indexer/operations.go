package indexer

import (
	"context"
	"net/http"
	"net/url"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// operations turns an operator's requests into calls of the other parts, and their errors into answers. It has no state
// of its own.
type operations struct {
	index     *index.Index
	health    *storeHealth
	compactor *compactor
	inspector *inspector
	repairer  *repairer
	// backups is nil on a node without backups.
	backups *backups
}

func (o *operations) handlers() admin.Operations {
	return admin.Operations{
		"pause":       o.setPaused(true),
		"resume":      o.setPaused(false),
		"drop-caches": admin.Do(o.dropCaches),
		"compact":     admin.Answer(o.compact),
		"timeline":    admin.Answer(o.inspector.timeline),
		"export":      o.inspector.export,
		"backup":      o.needingBackups(o.backUp),
		"backups":     o.needingBackups(o.listBackups),
		"restore":     o.needingBackups(o.restore),
		"recover":     admin.Answer(o.repairer.recoverDiverged),
		"discard":     admin.Answer(o.repairer.discardHalted),
	}
}

func (o *operations) setPaused(paused bool) api.Handler {
	return admin.Do(func() error {
		o.health.setPaused(paused)
		return nil
	})
}

func (o *operations) dropCaches() error {
	o.index.Uncache(entity.Everywhere)
	return nil
}

func (o *operations) compact(ctx context.Context, _ url.Values) (any, error) {
	if o.health.cannotWrite() {
		return nil, api.NewProblem(http.StatusConflict,
			"a compaction writes new files before it removes any, and %s; free some space first",
			o.health.stallReason())
	}
	return admin.Done, o.compactor.compact(ctx)
}

func partitionsParameter(values url.Values) (entity.PartitionSet, error) {
	var partitions entity.PartitionSet
	err := partitions.UnmarshalText([]byte(values.Get("partitions")))
	if err != nil || partitions.Empty() {
		return partitions, validate.Refuse("partitions", "want ranges such as 0-359")
	}
	return partitions, nil
}
