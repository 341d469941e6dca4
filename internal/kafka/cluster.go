// Package kafka builds every Kafka client that Tideline uses, and holds what the roles know in common about topics
// and offsets.
//
// A [Cluster] is the connection, and makes the readers:
//
//   - A [Group] shares topics with other nodes, and handles each record at least once.
//   - A [Follower] reads one partition from a given place.
//   - A [Mirror] keeps a node's copy of a small topic up to date.
//   - [Cluster.Read] reads a range once.
//
// These always hold:
//
//   - A reader that goes on from where it was does not trust an offset alone, and reports what Kafka has lost
//     (bookmark.go).
//   - A group commits a record only after it has been handled (group_commits.go).
//   - One poll takes a bounded amount of memory, however well its records compress (inflate.go).
//   - No reader sees a record of an aborted transaction.
package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// Config says which Kafka to use, and how.
type Config struct {
	Brokers []string
	// Prefix starts the name of every topic and consumer group.
	Prefix string
	// Replication is that of the topics we create. Zero leaves it to the brokers.
	Replication int
	// Topics are those of the pipelines. They are created and watched like the others.
	Topics []Topic
	// Dial, if not nil, opens the connections, as it must for TLS.
	Dial  tlsconfig.Dial
	Login Login
	Log   *slog.Logger
	// Troubles is the node's board. If it is nil, troubles are only logged.
	Troubles *trouble.Board
	// FetchBytes bounds the memory that one poll of a consumer takes. As much again may be fetched ahead.
	FetchBytes int64
}

// A Cluster is a Kafka that has answered. A node has one, which all its roles share.
// It needs no lock, since nothing in it changes after [Cluster.EnsureTopics].
type Cluster struct {
	config Config
	// topics are all that Tideline creates.
	topics []Topic
	client *kgo.Client
	admin  *kadm.Client
	// decompressor refuses a batch of more than maxBatchBytes.
	decompressor kgo.Decompressor
	// messageLimits has the max.message.bytes of our topics.
	messageLimits map[string]int
	lost          *prometheus.CounterVec
}

// connectTimeout lets a Kafka that was started together with us come up.
const connectTimeout = 20 * time.Second

// Connect waits for one of the brokers to answer.
func Connect(ctx context.Context, config Config) (*Cluster, error) {
	if config.Troubles == nil {
		config.Troubles = trouble.NewBoard(config.Log, time.Now, nil)
	}
	config.FetchBytes = cmp.Or(config.FetchBytes, defaultFetchBytes)
	c := &Cluster{config: config, topics: slices.Concat(coreTopics, config.Topics), lost: newLossCounter()}
	client, err := c.newClient("admin", kgo.MaxDecompressBatchBytes(maxBatchBytes))
	if err != nil {
		return nil, err
	}
	if err := awaitBroker(ctx, client, config.Brokers); err != nil {
		client.Close()
		return nil, err
	}
	c.client = client
	c.admin = kadm.NewClient(client)
	// The library exports no bounded decompressor, but a client has one.
	c.decompressor = client.OptValue(kgo.WithDecompressor).(kgo.Decompressor)
	return c, nil
}

// awaitBroker returns once a broker answers. It gives up at once if the login is refused.
func awaitBroker(ctx context.Context, client *kgo.Client, brokers []string) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	var refusal error
	err := Retry(ctx, func() error {
		err := client.Ping(ctx)
		if isLoginRefused(err) {
			refusal = err
			return nil
		}
		return err
	})
	if refusal != nil {
		return fmt.Errorf("the login to Kafka failed (%w); check --kafka-user, --kafka-password and --kafka-sasl",
			refusal)
	}
	if err != nil {
		return fmt.Errorf("no Kafka answers at %s (%w); check --kafka and whether it needs TLS or a login, "+
			"or leave it out to use the embedded broker", strings.Join(brokers, ","), err)
	}
	return nil
}

func isLoginRefused(err error) bool {
	return errors.Is(err, kerr.SaslAuthenticationFailed) ||
		errors.Is(err, kerr.UnsupportedSaslMechanism) ||
		errors.Is(err, kerr.IllegalSaslState)
}

// Close ends the cluster's own connections. Each client it built is closed by its owner.
func (c *Cluster) Close() { c.client.Close() }

// Troubles returns the board on which the node's roles show the errors after which they try again.
func (c *Cluster) Troubles() *trouble.Board { return c.config.Troubles }

// Name returns the full name of a topic or a consumer group.
func (c *Cluster) Name(short string) string { return c.config.Prefix + short }

func (c *Cluster) newClient(role string, options ...kgo.Opt) (*kgo.Client, error) {
	return kgo.NewClient(slices.Concat(c.config.security(), []kgo.Opt{
		kgo.SeedBrokers(c.config.Brokers...),
		kgo.ClientID("tideline-" + role),
		kgo.WithLogger(logger{log: c.config.Log.With("client", role)}),
		kgo.DisableClientMetrics(),
		// The default of 5 s is how long a change of leader would stall a partition.
		kgo.MetadataMinAge(250 * time.Millisecond),
	}, options)...)
}

// Consumer returns a consumer that never sees an aborted record. It does see
// transaction markers, which [IsMarker] tells: they take up offsets, and a
// position that skipped them would never reach the end of the log.
//
// One poll holds about Config.FetchBytes at most, however well the records compress.
func (c *Cluster) Consumer(role string, options ...kgo.Opt) (*kgo.Client, error) {
	return c.consumer(role, c.config.FetchBytes, options...)
}

func (c *Cluster) consumer(role string, fetchBytes int64, options ...kgo.Opt) (*kgo.Client, error) {
	limiter := &inflater{decompressor: c.decompressor, limit: fetchBytes, brokers: make(map[int32]bool)}
	return c.newClient(role, append([]kgo.Opt{
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(),
		kgo.FetchMaxBytes(maxFetchRequest),
		kgo.FetchMaxPartitionBytes(maxPartitionRequest),
		kgo.MaxConcurrentFetches(maxFetches),
		kgo.WithDecompressor(limiter),
		kgo.WithHooks(limiter),
		// A partition that is added while a fetch waits is not read until that fetch returns.
		kgo.FetchMaxWait(500 * time.Millisecond),
	}, options...)...)
}

// IsMarker reports whether r only marks the end of a transaction.
func IsMarker(r *kgo.Record) bool { return r.Attrs.IsControl() }

// logger passes on what franz-go warns of. The rest of what it logs is routine.
type logger struct{ log *slog.Logger }

func (logger) Level() kgo.LogLevel { return kgo.LogLevelWarn }

func (l logger) Log(level kgo.LogLevel, message string, pairs ...any) {
	if level == kgo.LogLevelError {
		l.log.Warn(message, pairs...)
	} else {
		l.log.Debug(message, pairs...)
	}
}
