package backup

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// formatVersion is that of manifests and files. It only rises, and every earlier one stays readable.
const formatVersion = 1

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

// Wrote reports whether a file of the backup is its own, and not an earlier one's.
func (m *Manifest) Wrote(f *File) bool { return strings.Contains(f.Name, m.ID) }

// Covers returns the partitions that the backup has.
func (m *Manifest) Covers() (partitions entity.PartitionSet) {
	for p := range m.Partitions {
		partitions.Add(p)
	}
	return partitions
}

// A Partition is one partition in a backup.
type Partition struct {
	// These three are the checkpoint that the files go with.
	TopicID []byte `json:"topic_id"`
	Offset  int64  `json:"offset"`
	Epoch   int32  `json:"epoch"`
	// Diff, if there is one, is to be applied to Full.
	Full *File `json:"full"`
	Diff *File `json:"diff,omitempty"`
	// Bookmark is nil in a backup of the first release.
	Bookmark *kafka.Bookmark `json:"bookmark,omitempty"`
}

func (p Partition) checkpoint() index.Checkpoint {
	checkpoint := index.Checkpoint{Offset: p.Offset, Epoch: p.Epoch}
	copy(checkpoint.TopicID[:], p.TopicID)
	return checkpoint
}

func (p Partition) position() history.Position {
	return history.Position{Checkpoint: p.checkpoint(), Bookmark: p.Bookmark}
}

// Files returns the one or two files.
func (p Partition) Files() []*File {
	if p.Diff == nil {
		return []*File{p.Full}
	}
	return []*File{p.Full, p.Diff}
}

// encode returns the manifest as it is stored, with its checksum.
func (m *Manifest) encode() ([]byte, error) {
	content, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, `{"sha256":%q,"manifest":%s}`, checksum(content), content), nil
}

var (
	errTooNew          = errors.New("a later release of Tideline made this backup")
	errManifestDamaged = fmt.Errorf("%w: its manifest does not match its checksum", ErrDamaged)
)

// decodeManifest reads what encode wrote. Its errors are the faults that a manifest can have.
func decodeManifest(data []byte) (*Manifest, error) {
	var stored struct {
		SHA256   string          `json:"sha256"`
		Manifest json.RawMessage `json:"manifest"`
	}
	if err := json.Unmarshal(data, &stored); err != nil {
		return nil, errManifestDamaged
	}
	if checksum(stored.Manifest) != stored.SHA256 {
		return nil, errManifestDamaged
	}
	m := new(Manifest)
	if err := json.Unmarshal(stored.Manifest, m); err != nil {
		return nil, errManifestDamaged
	}
	if m.Format > formatVersion {
		return nil, errTooNew
	}
	return m, nil
}

func checksum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}
