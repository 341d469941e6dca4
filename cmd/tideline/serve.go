package main

import (
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/kafka"
)

const defaultListen = "127.0.0.1:8720"

// The roles that a process can run.
const (
	roleKafka       = "kafka"
	rolePartitioner = "partitioner"
	roleIndexer     = "indexer"
	roleBroker      = "broker"
)

var allRoles = []string{roleKafka, rolePartitioner, roleIndexer, roleBroker}

// settings are the flags of serve.
type settings struct {
	roles       []string
	listen      string
	data        string
	kafka       kafka.Config
	kafkaListen string
	kafkaSync   bool
	memory      size
	blobSize    size
	retention   time.Duration
	logLevel    slog.Level
	logFormat   string
}

func (s *settings) addFlags(flags *pflag.FlagSet) {
	s.memory, s.blobSize = 1<<30, 4<<10
	flags.StringSliceVar(&s.roles, "roles", nil, "roles to run (default: all), of "+strings.Join(allRoles, ", "))
	flags.StringVar(&s.listen, "listen", defaultListen, "`address` to serve HTTP on")
	flags.StringVar(&s.data, "data", "./data", "`folder` for this node's data")
	flags.StringSliceVar(&s.kafka.Brokers, "kafka", nil, "`HOST:PORT,…` of an existing Kafka, in place of the embedded broker")
	flags.StringVar(&s.kafka.Prefix, "topic-prefix", "tideline.", "start of the name of every topic and consumer group")
	flags.IntVar(&s.kafka.Replication, "replication-factor", 0, "replicas of the topics that Tideline creates (default: Kafka's own)")
	flags.StringVar(&s.kafkaListen, "kafka-listen", "127.0.0.1:19092", "`address` of the embedded broker")
	flags.BoolVar(&s.kafkaSync, "kafka-sync", false, "make the embedded broker sync each write, to survive a loss of power")
	flags.Var(&s.memory, "memory", "budget for the whole process, caches and store included")
	flags.Var(&s.blobSize, "blob-size", "size at which a timeline's blob splits")
	flags.DurationVar(&s.retention, "retention", 0, "remove activities older than this, such as 2160h, from Kafka too (default: keep all)")
	flags.TextVar(&s.logLevel, "log-level", slog.LevelInfo, "`level` to log from: debug, info, warn or error")
	flags.StringVar(&s.logFormat, "log-format", "text", "text or json")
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
	case s.has(roleBroker) && !s.has(roleIndexer):
		return usageError("the role broker needs the role indexer in the same process")
	case s.memory < minMemory:
		return usageError("--memory must be at least %v", new(size(minMemory)))
	case s.blobSize < 1 || s.blobSize > 1<<20:
		return usageError("--blob-size must be from 1 B to 1 MiB")
	case s.retention < 0:
		return usageError("--retention must not be negative")
	case s.logFormat != "text" && s.logFormat != "json":
		return usageError("--log-format must be text or json")
	}
	return nil
}

func (s *settings) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: s.logLevel}
	if s.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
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
