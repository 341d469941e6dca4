package indexer

import (
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/disk"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// Engine names the store that this build has: "rocksdb" or "pebble".
const Engine = store.Engine

// Config is what an index node needs.
type Config struct {
	Kafka  *kafka.Cluster
	Roster *membership.Roster
	// Dir is the folder of the index, on Disk. A nil Disk is the local one.
	Dir  string
	Disk disk.Disk

	// Nodes of one ReplicaSet share the partitions, unless Partitions fixes this one's.
	ReplicaSet string
	Partitions entity.PartitionSet
	// Grace is how long a node that has stopped keeps its partitions.
	Grace time.Duration
	// IngestOnly keeps queries away, as from a node that is there to make backups.
	IngestOnly bool
	MaxQueries int

	// BlobBytes is the size at which a blob splits.
	BlobBytes int
	// CacheBytes is the memory for decoded records, and StoreBytes that for the store.
	CacheBytes int64
	StoreBytes int64
	// MinFreeBytes is the disk space below which ingestion waits. FreeBytes, if not nil, stands in for the disk's.
	MinFreeBytes int64
	FreeBytes    func(dir string) (int64, error)
	// Retention is the age at which activities are removed. Zero keeps them for ever.
	Retention time.Duration

	// Backups is a folder or an S3 URL, or empty. With no BackupEvery it is only restored from.
	Backups     string
	BackupEvery time.Duration
	BackupsKept int

	Tracker *tracking.Tracker
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

func (c *Config) setDefaults() {
	if c.Disk == nil {
		c.Disk = disk.Local
	}
	if c.FreeBytes == nil {
		c.FreeBytes = c.Disk.FreeBytes
	}
}
