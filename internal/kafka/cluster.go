// Package kafka builds every Kafka client that Tideline uses, and holds what
// the roles know in common about topics and offsets.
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

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/secure"
	"github.com/tideline-feed/tideline/internal/trouble"
)

// Config says which Kafka to use, and how.
type Config struct {
	Brokers []string
	// Prefix starts the name of every topic and consumer group.
	Prefix string
	// Replication is that of the topics we create. Zero leaves it to the brokers.
	Replication int
	// Dial, if not nil, connects over TLS.
	Dial  secure.Dial
	Login Login
	Log   *slog.Logger
	// Troubles is the node's board. If it is nil, troubles are only logged.
	Troubles *trouble.Board
}

// A Cluster is a Kafka that has answered.
type Cluster struct {
	config Config
	client *kgo.Client
	admin  *kadm.Client
}

// connectTimeout lets a Kafka that was started together with us come up.
const connectTimeout = 20 * time.Second

// Connect waits for one of the brokers to answer.
func Connect(ctx context.Context, config Config) (*Cluster, error) {
	if config.Troubles == nil {
		config.Troubles = trouble.NewBoard(config.Log, time.Now, nil)
	}
	c := &Cluster{config: config}
	client, err := c.newClient("admin")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	var refused error
	err = Retry(ctx, func() error {
		err := client.Ping(ctx)
		if errors.Is(err, kerr.SaslAuthenticationFailed) || errors.Is(err, kerr.UnsupportedSaslMechanism) || errors.Is(err, kerr.IllegalSaslState) {
			refused, err = fmt.Errorf("the login to Kafka failed (%w); check --kafka-user, --kafka-password and --kafka-sasl", err), nil
		}
		return err
	})
	if err != nil {
		err = fmt.Errorf("no Kafka answers at %s (%w); check --kafka and whether it needs TLS or a login, or leave it out to use the embedded broker",
			strings.Join(config.Brokers, ","), err)
	}
	if err = cmp.Or(refused, err); err != nil {
		client.Close()
		return nil, err
	}
	c.client, c.admin = client, kadm.NewClient(client)
	return c, nil
}

// Close ends the cluster's own connections. Each client it built is closed by its owner.
func (c *Cluster) Close() { c.client.Close() }

// Troubles returns the board on which the node's roles show the errors that they outlast.
func (c *Cluster) Troubles() *trouble.Board { return c.config.Troubles }

// Name returns the full name of a topic or a consumer group.
func (c *Cluster) Name(short string) string { return c.config.Prefix + short }

func (c *Cluster) newClient(role string, options ...kgo.Opt) (*kgo.Client, error) {
	return kgo.NewClient(slices.Concat(c.config.security(), []kgo.Opt{
		kgo.SeedBrokers(c.config.Brokers...),
		kgo.ClientID("tideline-" + role),
		kgo.WithLogger(logger{c.config.Log.With("client", role)}),
		kgo.DisableClientMetrics(),
		// The default of 5 s is how long a change of leader would stall a partition.
		kgo.MetadataMinAge(250 * time.Millisecond),
	}, options)...)
}

// Producer returns an idempotent producer. It retries for as long as the
// record's context lasts, and sets no delivery timeout: that one counts from
// the record's timestamp, which need not be recent.
func (c *Cluster) Producer(role string, options ...kgo.Opt) (*kgo.Client, error) {
	return c.newClient(role, append([]kgo.Opt{
		kgo.ProducerBatchCompression(kgo.SnappyCompression()),
		// A caller that gives up must get its goroutine back, and a repeat harms nothing here.
		kgo.AllowIdempotentProduceCancellation(),
		kgo.MaxBufferedRecords(1 << 17),
		kgo.MaxBufferedBytes(32 << 20),
		kgo.UnknownTopicRetries(30),
	}, options...)...)
}

// Consumer returns a consumer that never sees an aborted record. It does see
// transaction markers, which [IsMarker] tells: they take up offsets, and a
// position that skipped them would never reach the end of the log.
func (c *Cluster) Consumer(role string, options ...kgo.Opt) (*kgo.Client, error) {
	return c.newClient(role, append([]kgo.Opt{
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(),
		// Fetch limits count compressed bytes, and a response grows several times over when decoded.
		kgo.FetchMaxBytes(8 << 20),
		kgo.MaxConcurrentFetches(8),
		kgo.MaxDecompressBatchBytes(64 << 20),
		// A partition that is added while a fetch waits is not read until that fetch returns.
		kgo.FetchMaxWait(500 * time.Millisecond),
	}, options...)...)
}

// FlushAndClose gives Kafka a moment to take what a producer still has.
func FlushAndClose(producer *kgo.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = producer.Flush(ctx) // What is left fails when it closes.
	producer.Close()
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
