package main

import (
	"cmp"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const defaultListen = "127.0.0.1:8720"

// The roles that a process can run.
const (
	roleKafka       = "kafka"
	rolePartitioner = "partitioner"
	roleIndexer     = "indexer"
	roleBroker      = "broker"
	roleDispatcher  = "dispatcher"
	roleFrontend    = "frontend"
	rolePresence    = "presence"
	roleLatency     = "latency"
)

var allRoles = []string{roleKafka, rolePartitioner, roleIndexer, roleBroker, roleDispatcher, roleFrontend, rolePresence, roleLatency}

// settings are the flags of serve.
type settings struct {
	roles                                  []string
	name                                   string
	advertise                              string
	listen                                 string
	data                                   string
	kafkaListen                            string
	kafkaSync                              bool
	memory                                 size
	blobSize                               size
	inputs                                 []mapping.Input
	index                                  indexer.Config
	minFreeDisk                            size
	maxQueries                             int
	indexTimeout, hedgeDelay, drainTimeout time.Duration
	maxFormatLevel                         int
	formatWait                             time.Duration
	kafkaSettings
	liveSettings
	securitySettings
	logLevel  slog.Level
	logFormat string
}

func (s *settings) addFlags(flags *pflag.FlagSet) {
	s.memory = 1 << 30
	s.blobSize = 4 << 10
	s.minFreeDisk = 256 << 20
	flags.StringSliceVar(&s.roles, "roles", nil, "roles to run (default: all), of "+strings.Join(allRoles, ", "))
	flags.StringVar(&s.listen, "listen", defaultListen, "`address` to serve HTTP on")
	flags.StringVar(&s.advertise, "advertise", "", "`URL` at which other nodes reach this one (default: from --listen)")
	flags.StringVar(&s.name, "name", "", "this node's `name` in the cluster (default: a random one, kept in the data folder)")
	flags.DurationVar(&s.drainTimeout, "drain-timeout", 10*time.Minute, "how long to spend on handing work over after SIGTERM")
	flags.StringVar(&s.data, "data", "./data", "`folder` for this node's data")
	s.addKafkaFlags(flags)
	flags.IntVar(&s.kafka.Replication, "replication-factor", 0, "replicas of the topics that Tideline creates (default: Kafka's own)")
	flags.StringVar(&s.kafkaListen, "kafka-listen", defaultKafkaListen, "`address` of the embedded broker")
	flags.BoolVar(&s.kafkaSync, "kafka-sync", false, "make the embedded broker sync each write, to survive a loss of power")
	flags.Var(&s.memory, "memory", "budget for the whole process, caches and store included")
	flags.Var(&s.blobSize, "blob-size", "size at which a timeline's blob splits")
	flags.DurationVar(&s.index.Retention, "retention", 0, "remove activities older than this, such as 90d, from Kafka too (default: keep all)")
	flags.Func("input", "`KIND=TOPIC,…` to read as well, such as activities=*.tideline.activities", s.addInputs)
	flags.StringVar(&s.index.ReplicaSet, "replica-set", "default", "indexers of one `name` share the partitions; each name is a full copy")
	flags.TextVar(&s.index.Partitions, "partitions", entity.PartitionSet{}, "fixed `ranges` for this indexer, such as 0-359, in place of a share")
	flags.DurationVar(&s.index.Grace, "grace", 30*time.Second, "how long an indexer that has stopped keeps its partitions")
	flags.BoolVar(&s.index.IngestOnly, "ingest-only", false, "take no queries, as on an indexer that is there to make backups")
	flags.Var(&s.minFreeDisk, "min-free-disk", "free space below which an indexer stops ingesting")
	flags.StringVar(&s.index.Backups, "backup", "", "`folder or s3://bucket/prefix` to back up to and restore from")
	flags.DurationVar(&s.index.BackupEvery, "backup-every", time.Hour, "time between backups; 0 only restores")
	flags.IntVar(&s.index.BackupsKept, "backup-keep", 24, "how many backups of each partition to keep")
	flags.IntVar(&s.maxQueries, "max-queries", 128*runtime.GOMAXPROCS(0), "queries that a broker or an indexer runs at once before it answers 503")
	flags.DurationVar(&s.indexTimeout, "index-timeout", 2*time.Second, "how long a broker waits for index nodes before a feed is partial")
	flags.DurationVar(&s.hedgeDelay, "hedge-delay", 0, "wait before a broker asks another replica (default: the recent 95th percentile)")
	flags.IntVar(&s.maxFormatLevel, "max-format-level", format.Highest,
		"hold the cluster's format `level` at this, so that a rollback stays possible")
	flags.DurationVar(&s.formatWait, "format-wait", 5*time.Minute,
		"how long an older node that has stopped still holds the format level back")
	s.addLiveFlags(flags)
	s.addSecurityFlags(flags)
	flags.TextVar(&s.logLevel, "log-level", slog.LevelInfo, "`level` to log from: debug, info, warn or error")
	flags.StringVar(&s.logFormat, "log-format", "text", "text or json")
}

func (s *settings) addInputs(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		in, err := mapping.ParseInput(text)
		if err != nil {
			return err
		}
		s.inputs = append(s.inputs, in)
	}
	return nil
}

func (s *settings) has(role string) bool { return slices.Contains(s.roles, role) }

// check completes the settings, and refuses those that contradict each other.
func (s *settings) check() error {
	external := len(s.kafka.Brokers) > 0
	if len(s.roles) == 0 {
		s.roles = slices.DeleteFunc(slices.Clone(allRoles), func(role string) bool { return role == roleKafka && external })
	}
	for _, role := range s.roles {
		if !slices.Contains(allRoles, role) {
			return usageError("--roles: there is no role %q; the roles are %s", role, strings.Join(allRoles, ", "))
		}
	}
	switch {
	case external && s.has(roleKafka):
		return usageError("--kafka names a Kafka and the role kafka starts one; drop one of them")
	case !external && !s.has(roleKafka):
		return usageError("these roles need a Kafka; pass --kafka, or add the role kafka")
	case validate.CheckDocumentName(cmp.Or(s.name, "random"), "") != nil || validate.CheckDocumentName(s.index.ReplicaSet, "") != nil:
		return usageError("--name and --replica-set take up to 64 letters, digits, dots, dashes and underscores")
	case s.advertise != "" && !isURL(s.advertise):
		return usageError("--advertise must be a URL, such as http://indexer-1:8720")
	case s.index.Grace < 6*time.Second:
		return usageError("--grace must be at least 6s, Kafka's shortest session")
	case s.index.BackupsKept < 2:
		return usageError("--backup-keep must be at least 2, so that a damaged backup has one before it")
	case s.maxQueries < 1 || s.indexTimeout <= 0:
		return usageError("--max-queries and --index-timeout must be above 0")
	case s.memory < minMemory:
		return usageError("--memory must be at least %v", new(size(minMemory)))
	case s.blobSize < 1 || s.blobSize > 1<<20:
		return usageError("--blob-size must be from 1 B to 1 MiB")
	case s.index.Retention < 0:
		return usageError("--retention must not be negative")
	case s.maxFormatLevel < format.First || s.formatWait < 0:
		return usageError("--max-format-level must be at least %d, and --format-wait must not be negative", format.First)
	case s.logFormat != "text" && s.logFormat != "json":
		return usageError("--log-format must be text or json")
	}
	return cmp.Or(s.checkLive(), s.checkKafka(), s.checkSecurity())
}

func (s *settings) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: s.logLevel}
	if s.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(printableJSON{os.Stderr}, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

func serveCommand() *cobra.Command {
	var s settings
	cmd := &cobra.Command{
		Use:     "serve",
		Short:   "Run the server",
		Example: "  tideline serve\n  tideline serve --kafka kafka-1:9092,kafka-2:9092 --data /var/lib/tideline",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return serve(cmd.Context(), &s, nil) },
	}
	s.addFlags(cmd.Flags())
	return cmd
}
