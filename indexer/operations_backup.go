package indexer

import (
	"context"
	"net/http"
	"net/url"
	"slices"

	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/admin"
)

// needingBackups refuses an operation on a node without backups.
func (o *operations) needingBackups(answer func(context.Context, url.Values) (any, error)) api.Handler {
	return admin.Answer(func(ctx context.Context, values url.Values) (any, error) {
		if o.backups == nil {
			return nil, api.NewProblem(http.StatusConflict,
				"this node has no place for backups; start it with --backup")
		}
		return answer(ctx, values)
	})
}

func (o *operations) backUp(ctx context.Context, _ url.Values) (any, error) {
	manifest, err := o.backups.backUp(ctx)
	if err != nil {
		return nil, api.NewProblem(http.StatusBadGateway, "the backup failed: %v", err)
	}
	// A caller takes all that the node is announced to serve for backed up.
	if leftOut := o.backups.leftOut(); !leftOut.Empty() {
		return nil, api.NewProblem(http.StatusConflict,
			"the backup %s lacks %s, where this node can't follow Kafka; see tideline status",
			manifest.ID, namePartitions(leftOut))
	}
	return summarize(manifest, nil), nil
}

func (o *operations) listBackups(ctx context.Context, values url.Values) (any, error) {
	verify, err := api.Flag(values, "verify")
	if err != nil {
		return nil, err
	}
	manifests, err := o.findBackups(ctx, values.Get("id"))
	if err != nil {
		return nil, err
	}
	list := make([]admin.Backup, len(manifests))
	for i, manifest := range manifests {
		fault := manifest.Fault
		if verify {
			fault, err = o.backups.verify(ctx, manifest)
			if err != nil {
				return nil, api.NewProblem(http.StatusBadGateway,
					"could not verify the backup %s: %v", manifest.ID, err)
			}
		}
		list[i] = summarize(manifest, fault)
	}
	return list, nil
}

// restore drops some partitions, and loads them again from the backups.
func (o *operations) restore(ctx context.Context, values url.Values) (any, error) {
	partitions, err := partitionsParameter(values)
	if err != nil {
		return nil, err
	}
	id := values.Get("id")
	if _, err := o.findBackups(ctx, id); err != nil {
		return nil, err
	}
	return admin.Done, o.repairer.reload(ctx, reloadOrder{partitions: partitions, backupID: id})
}

// findBackups returns the backup with an id, or all of them for an empty one.
func (o *operations) findBackups(ctx context.Context, id string) ([]*backup.Manifest, error) {
	manifests, err := o.backups.repository.List(ctx)
	if err != nil {
		return nil, api.NewProblem(http.StatusBadGateway, "could not list the backups: %v", err)
	}
	if id == "" {
		return manifests, nil
	}
	manifests = slices.DeleteFunc(manifests, func(m *backup.Manifest) bool { return m.ID != id })
	if len(manifests) == 0 {
		return nil, api.NewProblem(http.StatusNotFound, "there is no backup %.80q", id)
	}
	return manifests, nil
}

func summarize(manifest *backup.Manifest, fault error) admin.Backup {
	summary := admin.Backup{ID: manifest.ID, Time: manifest.Time, Partitions: manifest.Covers().Len()}
	if fault != nil {
		summary.Fault = fault.Error()
	}
	for _, saved := range manifest.Partitions {
		for _, file := range saved.Files() {
			summary.Bytes += file.Size
			if manifest.Wrote(file) {
				summary.NewBytes += file.Size
			}
		}
	}
	return summary
}
