package indexer

import (
	"path/filepath"

	"golang.org/x/sync/semaphore"

	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// This file builds the parts of a node, and gives each the others that it uses. It starts nothing.

// assembleState builds the parts that say where the node stands. They don't use the index.
func (n *Node) assembleState(config *Config) {
	troubles := config.Kafka.Troubles()
	flushes := wakeup.NewTrigger()
	n.counters = newCounters(config.Metrics)
	n.progress = new(progress)
	n.topic = &timelinesTopic{cluster: config.Kafka, name: config.Kafka.Name(kafka.Timelines)}
	n.partitions = &partitionTable{
		roster:     config.Roster,
		replicaSet: config.ReplicaSet,
		ingestOnly: config.IngestOnly,
		progress:   n.progress,
		flushes:    flushes,
		now:        config.Now,
		log:        config.Log,
	}
	n.partitions.start()
	n.halts = &halts{
		partitions: n.partitions,
		progress:   n.progress,
		topic:      n.topic.name,
		node:       config.Roster.Name(),
		troubles:   troubles,
	}
	n.health = &storeHealth{
		dir:          config.Dir,
		freeBytes:    config.FreeBytes,
		minFreeBytes: config.MinFreeBytes,
		flushes:      flushes,
		changed:      n.partitions.notify,
		troubles:     troubles,
	}
	n.status = &status{
		partitions: n.partitions,
		progress:   n.progress,
		health:     n.health,
		replicaSet: config.ReplicaSet,
		ingestOnly: config.IngestOnly,
		hasBackups: config.Backups != "",
	}
	n.status.registerGauges(config.Metrics)
}

// assembleStorage builds the parts that make the index survive a crash, or the loss of its disk.
func (n *Node) assembleStorage(config *Config) {
	n.flusher = &flusher{
		store: n.store,
		index: n.index,
		ledger: &ledgerFile{
			disk: config.Disk,
			path: filepath.Join(config.Dir, "ledger.json"),
			now:  config.Now,
			log:  config.Log,
		},
		requests:   n.partitions.flushes,
		partitions: n.partitions,
		progress:   n.progress,
		halts:      n.halts,
		health:     n.health,
		log:        config.Log,
	}
	if n.repository == nil {
		return
	}
	n.backups = &backups{
		repository: n.repository,
		every:      config.BackupEvery,
		kept:       config.BackupsKept,
		node:       config.Roster.Name(),
		index:      n.index,
		topic:      n.topic,
		partitions: n.partitions,
		progress:   n.progress,
		counters:   n.counters,
		troubles:   config.Kafka.Troubles(),
		now:        config.Now,
		log:        config.Log,
		oneAtATime: semaphore.NewWeighted(1),
	}
}

// assembleIngestion builds the parts that take partitions up, apply the log to them, and give them away.
func (n *Node) assembleIngestion(config *Config) {
	n.consumer = &consumer{
		topic:      n.topic,
		index:      n.index,
		partitions: n.partitions,
		progress:   n.progress,
		halts:      n.halts,
		health:     n.health,
		applier:    n.newApplier(config),
		pool:       newApplyPool(),
		troubles:   config.Kafka.Troubles(),
	}
	n.loader = &loader{
		dir:        config.Dir,
		index:      n.index,
		ledger:     n.flusher.ledger,
		backups:    n.backups,
		topic:      n.topic,
		partitions: n.partitions,
		progress:   n.progress,
		halts:      n.halts,
		health:     n.health,
		flushes:    n.flusher.requests,
		counters:   n.counters,
	}
	n.reconciler = &reconciler{
		consumer:   n.consumer,
		loader:     n.loader,
		topic:      n.topic,
		partitions: n.partitions,
		progress:   n.progress,
		halts:      n.halts,
		health:     n.health,
		counters:   n.counters,
		now:        config.Now,
		log:        config.Log,
		reloads:    make(chan reloadRequest),
	}
	n.logWatch = &logWatch{
		topic:      n.topic,
		partitions: n.partitions,
		progress:   n.progress,
		halts:      n.halts,
		troubles:   config.Kafka.Troubles(),
		now:        config.Now,
		log:        config.Log,
	}
	n.replicaSet = &replicaSet{
		name:       config.ReplicaSet,
		fixed:      config.Partitions,
		ingestOnly: config.IngestOnly,
		grace:      config.Grace,
		cluster:    config.Kafka,
		roster:     config.Roster,
		partitions: n.partitions,
		progress:   n.progress,
		log:        config.Log,
	}
}

func (n *Node) newApplier(config *Config) *applier {
	return &applier{
		topic:      n.topic.name,
		index:      n.index,
		partitions: n.partitions,
		progress:   n.progress,
		halts:      n.halts,
		health:     n.health,
		tracker:    config.Tracker,
		replicaSet: config.ReplicaSet,
		ingestOnly: config.IngestOnly,
		counters:   n.counters,
		now:        config.Now,
		log:        config.Log,
	}
}

// assembleMaintenance builds the parts that put the log and the store in order. No read depends on them.
func (n *Node) assembleMaintenance(config *Config) {
	troubles := config.Kafka.Troubles()
	n.outbox = &outboxWriter{
		index:      n.index,
		writer:     n.topic.newWriter(),
		partitions: n.partitions,
		progress:   n.progress,
		counters:   n.counters,
		troubles:   troubles,
		now:        config.Now,
	}
	n.expirer = &expirer{
		retention:  config.Retention,
		index:      n.index,
		writer:     n.topic.newWriter(),
		partitions: n.partitions,
		troubles:   troubles,
		now:        config.Now,
	}
	n.roller = &segmentRoller{
		topic:      n.topic,
		writer:     n.topic.newWriter(),
		partitions: n.partitions,
		progress:   n.progress,
		troubles:   troubles,
		now:        config.Now,
		log:        config.Log,
	}
	n.migrator = &migrator{
		index:    n.index,
		level:    config.Roster.FormatLevel,
		health:   n.health,
		troubles: troubles,
		log:      config.Log,
	}
	n.compactor = &compactor{
		store:      n.store,
		dir:        config.Dir,
		ledger:     n.flusher.ledger,
		flushes:    n.flusher.requests,
		health:     n.health,
		troubles:   troubles,
		now:        config.Now,
		log:        config.Log,
		oneAtATime: semaphore.NewWeighted(1),
	}
}

// assembleAnswers builds the parts that answer brokers and operators.
func (n *Node) assembleAnswers(config *Config) {
	n.queries = &queries{
		index:      n.index,
		partitions: n.partitions,
		progress:   n.progress,
		limit:      query.NewLimit(config.MaxQueries, "indexer", config.Metrics),
		retention:  config.Retention,
		now:        config.Now,
	}
	n.operations = &operations{
		index:     n.index,
		health:    n.health,
		compactor: n.compactor,
		inspector: &inspector{index: n.index, partitions: n.partitions, log: config.Log},
		repairer: &repairer{
			index:      n.index,
			topic:      n.topic,
			partitions: n.partitions,
			halts:      n.halts,
			health:     n.health,
			pool:       n.consumer.pool,
			reconciler: n.reconciler,
			log:        config.Log,
		},
		backups: n.backups,
	}
}
