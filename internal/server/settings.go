package server

import (
	"cmp"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// The addresses on which a node listens unless it is told otherwise.
const (
	DefaultListen      = "127.0.0.1:8720"
	DefaultKafkaListen = "127.0.0.1:19092"
)

// Settings are the flags of a node. They serve for one call of [Run].
type Settings struct {
	roles          []string
	name           string
	listen         string
	advertise      string
	data           string
	memory         size
	minFreeDisk    size
	drainTimeout   time.Duration
	maxFormatLevel int
	formatWait     time.Duration
	trackShare     float64
	dataCentre     string

	kafka KafkaSettings
	// kafkaListen and kafkaSync are for the embedded broker.
	kafkaListen string
	kafkaSync   bool

	inputs       []mapping.Input
	index        indexer.Config
	blobSize     size
	maxQueries   int
	indexTimeout time.Duration
	hedgeDelay   time.Duration

	security  securitySettings
	pipelines []pipeline
}

// NewSettings adds the flags of a node to a set, and returns where their values go.
func NewSettings(flags *pflag.FlagSet) *Settings {
	s := &Settings{memory: 1 << 30, blobSize: 4 << 10, minFreeDisk: 256 << 20, pipelines: newPipelines()}
	s.addNodeFlags(flags)
	s.addKafkaFlags(flags)
	s.addFeedFlags(flags)
	s.security.addFlags(flags)
	for _, p := range s.pipelines {
		p.addFlags(flags)
	}
	return s
}

func (s *Settings) addNodeFlags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.roles, "roles", nil, "roles to run (default: all), of "+strings.Join(s.roleNames(), ", "))
	flags.StringVar(&s.listen, "listen", DefaultListen, "`address` to serve HTTP on")
	flags.StringVar(&s.advertise, "advertise", "", "`URL` at which other nodes reach this one (default: from --listen)")
	flags.StringVar(&s.name, "name", "",
		"this node's `name` in the cluster (default: a random one, kept in the data folder)")
	flags.DurationVar(&s.drainTimeout, "drain-timeout", 10*time.Minute,
		"how long to spend on handing work over after SIGTERM")
	flags.StringVar(&s.data, "data", "./data", "`folder` for this node's data")
	flags.Var(&s.memory, "memory", "budget for the whole process, caches and store included")
	flags.Var(&s.minFreeDisk, "min-free-disk", "free space below which an indexer stops ingesting")
	flags.IntVar(&s.maxFormatLevel, "max-format-level", format.Highest,
		"hold the cluster's format `level` at this, so that a rollback stays possible")
	flags.DurationVar(&s.formatWait, "format-wait", 5*time.Minute,
		"how long an older node that has stopped still holds the format level back")
	flags.Float64Var(&s.trackShare, "track-share", 0.05,
		"share of its own work that Tideline measures, from 0 to 1; the same on all nodes")
	flags.StringVar(&s.dataCentre, "data-centre", "", "`name` for the dimension dc of Tideline's own flows")
}

func (s *Settings) addKafkaFlags(flags *pflag.FlagSet) {
	s.kafka.AddFlags(flags)
	flags.IntVar(&s.kafka.Cluster.Replication, "replication-factor", 0,
		"replicas of the topics that Tideline creates (default: Kafka's own)")
	flags.StringVar(&s.kafkaListen, "kafka-listen", DefaultKafkaListen, "`address` of the embedded broker")
	flags.BoolVar(&s.kafkaSync, "kafka-sync", false,
		"make the embedded broker sync each write, to survive a loss of power")
}

func (s *Settings) addFeedFlags(flags *pflag.FlagSet) {
	flags.Func("input", "`KIND=TOPIC,…` to read as well, such as activities=*.tideline.activities", s.addInputs)
	flags.Var(&s.blobSize, "blob-size", "size at which a timeline's blob splits")
	flags.DurationVar(&s.index.Retention, "retention", 0,
		"remove activities older than this, such as 90d, from Kafka too (default: keep all)")
	flags.StringVar(&s.index.ReplicaSet, "replica-set", "default",
		"indexers of one `name` share the partitions; each name is a full copy")
	flags.TextVar(&s.index.Partitions, "partitions", entity.PartitionSet{},
		"fixed `ranges` for this indexer, such as 0-359, in place of a share")
	flags.DurationVar(&s.index.Grace, "grace", 30*time.Second,
		"how long an indexer that has stopped keeps its partitions")
	flags.BoolVar(&s.index.IngestOnly, "ingest-only", false,
		"take no queries, as on an indexer that is there to make backups")
	flags.StringVar(&s.index.Backups, "backup", "", "`folder or s3://bucket/prefix` to back up to and restore from")
	flags.DurationVar(&s.index.BackupEvery, "backup-every", time.Hour, "time between backups; 0 only restores")
	flags.IntVar(&s.index.BackupsKept, "backup-keep", 24, "how many backups of each partition to keep")
	flags.IntVar(&s.maxQueries, "max-queries", 128*runtime.GOMAXPROCS(0),
		"queries that a broker or an indexer runs at once before it answers 503")
	flags.DurationVar(&s.indexTimeout, "index-timeout", 2*time.Second,
		"how long a broker waits for index nodes before a feed is partial")
	flags.DurationVar(&s.hedgeDelay, "hedge-delay", 0,
		"wait before a broker asks another replica (default: the recent 95th percentile)")
}

func (s *Settings) addInputs(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		input, err := mapping.ParseInput(text)
		if err != nil {
			return err
		}
		s.inputs = append(s.inputs, input)
	}
	return nil
}

// HasAuth reports whether callers need a credential.
func (s *Settings) HasAuth() bool { return s.security.auth.On() }

func (s *Settings) has(role string) bool { return slices.Contains(s.roles, role) }

// check completes the settings, and refuses those that contradict each other.
func (s *Settings) check() error {
	checks := []func() error{s.checkRoles, s.checkNode, s.checkFeeds}
	for _, p := range s.pipelines {
		checks = append(checks, p.check)
	}
	checks = append(checks, s.kafka.Check, s.checkSecurity)
	for _, check := range checks {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Settings) checkRoles() error {
	known := s.roleNames()
	external := len(s.kafka.Cluster.Brokers) > 0
	if len(s.roles) == 0 {
		s.roles = slices.DeleteFunc(slices.Clone(known), func(role string) bool {
			return role == roleKafka && external
		})
	}
	for _, role := range s.roles {
		if !slices.Contains(known, role) {
			return settingsError("--roles: there is no role %q; the roles are %s", role, strings.Join(known, ", "))
		}
	}
	switch {
	case external && s.has(roleKafka):
		return settingsError("--kafka names a Kafka and the role kafka starts one; drop one of them")
	case !external && !s.has(roleKafka):
		return settingsError("these roles need a Kafka; pass --kafka, or add the role kafka")
	}
	return nil
}

func (s *Settings) checkNode() error {
	switch {
	case !isName(cmp.Or(s.name, "random")) || !isName(s.index.ReplicaSet):
		return settingsError("--name and --replica-set take up to 64 letters, digits, dots, dashes and underscores")
	case s.advertise != "" && !areURLs(s.advertise):
		return settingsError("--advertise must be a URL, such as http://indexer-1:8720")
	case s.memory < minMemory:
		return settingsError("--memory must be at least %v", new(size(minMemory)))
	case s.maxFormatLevel < format.First || s.formatWait < 0:
		return settingsError("--max-format-level must be at least %d, and --format-wait must not be negative",
			format.First)
	case !(s.trackShare >= 0 && s.trackShare <= 1): // Written so, it refuses NaN too.
		return settingsError("--track-share must be from 0 to 1")
	}
	return nil
}

func (s *Settings) checkFeeds() error {
	switch {
	case s.index.Grace < 6*time.Second:
		return settingsError("--grace must be at least 6s, Kafka's shortest session")
	case s.index.BackupsKept < 2:
		return settingsError("--backup-keep must be at least 2, so that a damaged backup has one before it")
	case s.maxQueries < 1 || s.indexTimeout <= 0:
		return settingsError("--max-queries and --index-timeout must be above 0")
	case s.blobSize < 1 || s.blobSize > 1<<20:
		return settingsError("--blob-size must be from 1 B to 1 MiB")
	case s.index.Retention < 0:
		return settingsError("--retention must not be negative")
	}
	return nil
}

func isName(name string) bool { return validate.CheckDocumentName(name, "") == nil }

func areURLs(texts ...string) bool {
	for _, text := range texts {
		if !strings.HasPrefix(text, "http://") && !strings.HasPrefix(text, "https://") {
			return false
		}
	}
	return true
}
