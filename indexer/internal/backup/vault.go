// Package backup copies partitions of an index to a folder or to S3, and back.
//
//	manifests/TIME-NODE.json      one backup: for each partition, its Kafka position and its files
//	partitions/NNN/TIME-NODE.full all of a partition
//	partitions/NNN/TIME-NODE.diff how it differs from a full file
//
// A backup counts once its manifest is there. A partition's file never changes, and a manifest only loses the
// partitions that have enough newer backups. Files hold the index's own keys, not an engine's, and one partition
// each. So any node can restore any partition, whatever the cluster that wrote it.
package backup

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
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

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// formatVersion is that of manifests and files. It only rises, and every earlier one stays readable.
const formatVersion = 1

// A Vault is a place for backups, which all nodes of a cluster can share.
type Vault struct {
	bucket bucket
	log    *slog.Logger
}

// Open takes the path of a folder, or a URL such as s3://bucket/prefix.
func Open(ctx context.Context, where string, log *slog.Logger) (*Vault, error) {
	var blobs *blob.Bucket
	var err error
	if bucket, isS3 := strings.CutPrefix(where, "s3://"); isS3 {
		bucket, options, _ := strings.Cut(bucket, "?")
		bucket, prefix, _ := strings.Cut(strings.TrimSuffix(bucket, "/"), "/")
		blobs, err = blob.OpenBucket(ctx, "s3://"+bucket+"?"+options)
		if err == nil && prefix != "" {
			blobs = blob.PrefixedBucket(blobs, prefix+"/")
		}
	} else if where = strings.TrimPrefix(where, "file://"); strings.Contains(where, "://") {
		err = errors.New("want a folder or an s3:// URL")
	} else {
		blobs, err = fileblob.OpenBucket(filepath.Clean(where), &fileblob.Options{
			CreateDir:   true,
			DirFileMode: 0o750,
			NoTempDir:   true,
			Metadata:    fileblob.MetadataDontWrite,
		})
	}
	if err != nil {
		return nil, fmt.Errorf("--backup: %w", err)
	}
	return &Vault{bucket: bucket{blobs: blobs, patience: defaultPatience}, log: log}, nil
}

// Close releases the vault.
func (v *Vault) Close() error { return v.bucket.blobs.Close() }

// A Manifest describes one backup.
type Manifest struct {
	Format int       `json:"format"`
	ID     string    `json:"id"`
	Time   time.Time `json:"time"`
	// IndexFormat and Schemas are those of the store.
	IndexFormat int                 `json:"index_format"`
	Schemas     []string            `json:"schemas"`
	Partitions  map[int32]Partition `json:"partitions"`

	// Fault is set, and only ID besides, if the manifest is of no use.
	Fault error `json:"-"`
}

// A Partition is one partition in a backup.
type Partition struct {
	TopicID []byte `json:"topic_id"`
	Offset  int64  `json:"offset"`
	Epoch   int32  `json:"epoch"`
	Full    *File  `json:"full"`
	Diff    *File  `json:"diff,omitempty"`
	// Bookmark is nil in a backup of the first release.
	Bookmark *kafka.Bookmark `json:"bookmark,omitempty"`
}

func (p Partition) position() history.Position {
	position := history.Position{Checkpoint: index.Checkpoint{Offset: p.Offset, Epoch: p.Epoch}, Bookmark: p.Bookmark}
	copy(position.TopicID[:], p.TopicID)
	return position
}

// Files returns the one or two files.
func (p Partition) Files() []*File {
	if p.Diff == nil {
		return []*File{p.Full}
	}
	return []*File{p.Full, p.Diff}
}

// sealed is a manifest as it is stored.
type sealed struct {
	SHA256   string          `json:"sha256"`
	Manifest json.RawMessage `json:"manifest"`
}

const idLayout = "20060102T150405.000Z"

func manifestName(id string) string { return "manifests/" + id + ".json" }

func checksum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// ids returns those of all backups, newest first.
func (v *Vault) ids(ctx context.Context) (ids []string, _ error) {
	err := v.bucket.each(ctx, "manifests/", func(object *blob.ListObject) error {
		if id, ok := strings.CutSuffix(strings.TrimPrefix(object.Key, "manifests/"), ".json"); ok {
			ids = append(ids, id)
		}
		return nil
	})
	slices.Sort(ids)
	slices.Reverse(ids)
	return ids, err
}

// Latest returns when a node last made a backup, or the zero time.
func (v *Vault) Latest(ctx context.Context, node string) (time.Time, error) {
	ids, err := v.ids(ctx)
	for _, id := range ids {
		if stamp, ok := strings.CutSuffix(id, "-"+node); ok {
			if t, err := time.Parse(idLayout, stamp); err == nil {
				return t, nil
			}
		}
	}
	return time.Time{}, err
}

// List returns all backups, newest first.
func (v *Vault) List(ctx context.Context) (manifests []*Manifest, _ error) {
	ids, err := v.ids(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		var data []byte
		err := v.bucket.get(ctx, manifestName(id), func(object io.Reader) (err error) {
			data, err = io.ReadAll(object)
			return err
		})
		if gcerrors.Code(err) == gcerrors.NotFound {
			continue // Another node has just pruned it.
		} else if err != nil {
			return nil, err
		}
		manifests = append(manifests, unseal(id, data))
	}
	return manifests, nil
}

var errTooNew = errors.New("a later release of Tideline made this backup")

func unseal(id string, data []byte) *Manifest {
	var s sealed
	m := new(Manifest)
	switch {
	case json.Unmarshal(data, &s) != nil || checksum(s.Manifest) != s.SHA256 || json.Unmarshal(s.Manifest, m) != nil:
		return &Manifest{ID: id, Fault: fmt.Errorf("%w: its manifest does not match its checksum", ErrDamaged)}
	case m.Format > formatVersion:
		return &Manifest{ID: id, Fault: errTooNew}
	}
	return m
}

func (v *Vault) seal(ctx context.Context, m *Manifest) error {
	content, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return v.bucket.put(ctx, manifestName(m.ID), func(object io.Writer) error {
		_, err := fmt.Fprintf(object, `{"sha256":%q,"manifest":%s}`, checksum(content), content)
		return err
	})
}
