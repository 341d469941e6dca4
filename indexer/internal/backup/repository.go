package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"gocloud.dev/blob"
	"gocloud.dev/blob/fileblob"
	_ "gocloud.dev/blob/s3blob" // For s3:// URLs.
	"gocloud.dev/gcerrors"
)

// A Repository is a place for backups, which all nodes of a cluster can share. It keeps no state of its own, and is
// safe for concurrent use.
type Repository struct {
	bucket bucket
	log    *slog.Logger
}

const (
	manifestsPrefix  = "manifests/"
	partitionsPrefix = "partitions/"
	// idLayout is that of the time at the start of a backup's id.
	idLayout = "20060102T150405.000Z"
)

func manifestName(id string) string { return manifestsPrefix + id + ".json" }

// Open takes the path of a folder, or a URL such as s3://bucket/prefix.
func Open(ctx context.Context, where string, log *slog.Logger) (*Repository, error) {
	blobs, err := openBlobs(ctx, where)
	if err != nil {
		return nil, fmt.Errorf("--backup: %w", err)
	}
	return &Repository{bucket: bucket{blobs: blobs, stepTimeout: defaultStepTimeout}, log: log}, nil
}

func openBlobs(ctx context.Context, where string) (*blob.Bucket, error) {
	if location, isS3 := strings.CutPrefix(where, "s3://"); isS3 {
		return openS3(ctx, location)
	}
	dir := strings.TrimPrefix(where, "file://")
	if strings.Contains(dir, "://") {
		return nil, errors.New("want a folder or an s3:// URL")
	}
	return fileblob.OpenBucket(filepath.Clean(dir), &fileblob.Options{
		CreateDir:   true,
		DirFileMode: 0o750,
		NoTempDir:   true,
		Metadata:    fileblob.MetadataDontWrite,
	})
}

// openS3 takes bucket/prefix?options, of which only the bucket is needed.
func openS3(ctx context.Context, location string) (*blob.Bucket, error) {
	path, options, _ := strings.Cut(location, "?")
	name, prefix, _ := strings.Cut(strings.TrimSuffix(path, "/"), "/")
	blobs, err := blob.OpenBucket(ctx, "s3://"+name+"?"+options)
	if err != nil {
		return nil, err
	}
	if prefix == "" {
		return blobs, nil
	}
	return blob.PrefixedBucket(blobs, prefix+"/"), nil
}

// Close releases the repository.
func (r *Repository) Close() error { return r.bucket.blobs.Close() }

// ids returns those of all backups, newest first. After an error it returns those that it has found.
func (r *Repository) ids(ctx context.Context) (ids []string, _ error) {
	err := r.bucket.each(ctx, manifestsPrefix, func(object *blob.ListObject) error {
		name := strings.TrimPrefix(object.Key, manifestsPrefix)
		if id, isManifest := strings.CutSuffix(name, ".json"); isManifest {
			ids = append(ids, id)
		}
		return nil
	})
	slices.Sort(ids)
	slices.Reverse(ids)
	return ids, err
}

// Latest returns when a node last made a backup, or the zero time.
func (r *Repository) Latest(ctx context.Context, node string) (time.Time, error) {
	ids, listErr := r.ids(ctx)
	for _, id := range ids {
		stamp, hasName := strings.CutSuffix(id, "-"+node)
		if !hasName {
			continue
		}
		// This fails for another node whose name only ends like this one's.
		if made, err := time.Parse(idLayout, stamp); err == nil {
			return made, nil
		}
	}
	return time.Time{}, listErr
}

// List returns all backups, newest first. One that is of no use has its Fault set.
func (r *Repository) List(ctx context.Context) (manifests []*Manifest, _ error) {
	ids, err := r.ids(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		m, err := r.readManifest(ctx, id)
		if gcerrors.Code(err) == gcerrors.NotFound {
			continue // Another node has just pruned it.
		}
		if err != nil {
			return nil, err
		}
		manifests = append(manifests, m)
	}
	return manifests, nil
}

func (r *Repository) readManifest(ctx context.Context, id string) (*Manifest, error) {
	var data []byte
	err := r.bucket.get(ctx, manifestName(id), func(object io.Reader) (err error) {
		data, err = io.ReadAll(object)
		return err
	})
	if err != nil {
		return nil, err
	}
	m, fault := decodeManifest(data)
	if fault != nil {
		m = &Manifest{ID: id, Fault: fault}
	}
	return m, nil
}

func (r *Repository) writeManifest(ctx context.Context, m *Manifest) error {
	data, err := m.encode()
	if err != nil {
		return err
	}
	return r.bucket.put(ctx, manifestName(m.ID), func(object io.Writer) error {
		_, err := object.Write(data)
		return err
	})
}
