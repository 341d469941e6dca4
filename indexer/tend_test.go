package indexer

import (
	"fmt"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// A tended node has a clock that the test can put forward, and a Kafka that can meddle with the node's own writes.
type tended struct {
	*Node
	t        *testing.T
	producer *kgo.Client
	ahead    atomic.Int64
	// deny fails the node's writes, and swallow acknowledges them without storing them.
	deny, swallow atomic.Bool
	meddled       atomic.Int64
}

var firm = entity.Named("firm")

func startTended(t *testing.T) *tended {
	n := &tended{t: t}
	log := slog.New(slog.DiscardHandler)
	broker := must(kfake.NewCluster(kfake.NumBrokers(1)))
	t.Cleanup(broker.Close)
	cluster := must(kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: log}))
	t.Cleanup(cluster.Close)
	must(0, cluster.EnsureTopics(t.Context()))
	broker.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) {
		broker.KeepControl()
		response := n.meddle(request.(*kmsg.ProduceRequest))
		return response, nil, response != nil
	})
	nodes := must(membership.Join(t.Context(), cluster, membership.Node{Name: "n"}, log))
	t.Cleanup(nodes.Close)
	// The test's own writes ask for one acknowledgement, which tells them from the node's.
	n.producer = must(kgo.NewClient(kgo.SeedBrokers(broker.ListenAddrs()...), kgo.DefaultProduceTopic(kafka.Timelines),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.DisableIdempotentWrite(), kgo.RequiredAcks(kgo.LeaderAck())))
	t.Cleanup(n.producer.Close)
	n.Node = must(Open(t.Context(), Config{
		Kafka:      cluster,
		Roster:     nodes,
		Dir:        t.TempDir(),
		Partitions: entity.Everywhere,
		MaxQueries: 1,
		BlobBytes:  1000,
		CacheBytes: 1 << 20,
		StoreBytes: 8 << 20,
		Log:        log,
		Metrics:    prometheus.NewRegistry(),
		Now:        func() time.Time { return time.Now().Add(time.Duration(n.ahead.Load())) },
	}))
	var running sync.WaitGroup
	running.Go(func() { must(0, n.Run(t.Context())) })
	t.Cleanup(func() {
		running.Wait()
		must(0, n.Close())
	})
	must(0, testbed.Eventually(n.Ready))
	return n
}

func (n *tended) meddle(request *kmsg.ProduceRequest) kmsg.Response {
	deny := n.deny.Load()
	if request.Acks == 1 || !deny && !n.swallow.Load() {
		return nil
	}
	n.meddled.Add(1)
	response := request.ResponseKind().(*kmsg.ProduceResponse)
	for _, topic := range request.Topics {
		answer := kmsg.ProduceResponseTopic{Topic: topic.Topic, TopicID: topic.TopicID}
		for _, p := range topic.Partitions {
			outcome := kmsg.NewProduceResponseTopicPartition()
			outcome.Partition = p.Partition
			if deny {
				outcome.ErrorCode = kerr.TopicAuthorizationFailed.Code
			}
			answer.Partitions = append(answer.Partitions, outcome)
		}
		response.Topics = append(response.Topics, answer)
	}
	return response
}

func (n *tended) publish(changes ...change.Change) {
	for _, c := range changes {
		r := &kgo.Record{Partition: entity.Named(c.Entity).Partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}
		must(n.producer.ProduceSync(n.t.Context(), r).First())
	}
}

// postAndDelete leaves a copy in the firm's timeline, which only a follow-up removes.
func (n *tended) postAndDelete() {
	entry := entry.NewEntry(&schemas.Activity{Actor: ann.Name, ID: "1", Time: time.Unix(1, 0), About: []string{firm.Name}})
	key := entry.Position().Key
	n.publish(
		change.Change{Kind: change.Filed, Entity: firm.Name, Activity: key, Entry: entry},
		change.Change{Kind: change.Filed, Entity: ann.Name, Activity: key, Entry: entry},
		change.Change{Kind: change.Deleted, Entity: ann.Name, Activity: key},
	)
}

func (n *tended) until(what string, holds func() bool) {
	n.t.Helper()
	err := testbed.Eventually(func() error {
		if !holds() {
			return fmt.Errorf("never: %s", what)
		}
		return nil
	})
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *tended) awaitCopies(want int) {
	n.t.Helper()
	n.until(fmt.Sprint("the firm's timeline has ", want), func() bool {
		result, err := n.Search(n.t.Context(), &query.Request{Entities: entity.Set{firm}, Before: entry.End, Limit: 10})
		return err == nil && len(result.Hits) == want
	})
}

func (n *tended) ends() kafka.Offsets { return must(n.config.Kafka.Ends(n.t.Context(), n.topic)) }

func (n *tended) awaitSettled() {
	n.t.Helper()
	n.until("all is settled", func() bool {
		return n.progress.partitions[ann.Partition].position.Load() >= 2 && !n.index.Owes(ann.Partition, math.MaxInt64)
	})
}

func TestANodeOutlastsDeniedWrites(t *testing.T) {
	t.Parallel()
	n := startTended(t)
	troubles := n.config.Kafka.Troubles()
	n.deny.Store(true)
	n.postAndDelete()
	n.until("the trouble is shown", func() bool {
		return strings.Contains(troubles.Raised()[troubleOutbox], "TOPIC_AUTHORIZATION_FAILED")
	})
	n.awaitCopies(1)

	n.deny.Store(false)
	n.awaitCopies(0)
	n.awaitSettled()
	n.until("the trouble is over", func() bool { return troubles.Raised()[troubleOutbox] == "" })
}

func TestFollowUpsThatKafkaLostAreWrittenAgain(t *testing.T) {
	t.Parallel()
	n := startTended(t)
	n.swallow.Store(true)
	n.postAndDelete()
	n.until("the change, the tombstone and the marker are lost", func() bool { return n.meddled.Load() >= 3 })
	n.awaitCopies(1)

	n.swallow.Store(false)
	n.until("all is written again", func() bool {
		n.ahead.Add(int64(markerOverdue))
		return n.ends()[firm.Partition] > 1
	})
	n.awaitCopies(0)
	n.awaitSettled()
}

func TestAQuietPartitionGetsARecordEachDay(t *testing.T) {
	t.Parallel()
	n := startTended(t)
	n.postAndDelete()
	n.awaitCopies(0)
	n.awaitSettled()
	if got := n.rollInterval(t.Context()); got != 24*time.Hour {
		t.Errorf("the interval is %v", got)
	}
	for range 2 {
		before := n.ends()
		n.until("both partitions get a record", func() bool {
			n.ahead.Add(int64(6 * time.Hour))
			now := n.ends()
			return now[ann.Partition] > before[ann.Partition] && now[firm.Partition] > before[firm.Partition]
		})
	}
	ends := n.ends()
	if ends.Sum() != ends[ann.Partition]+ends[firm.Partition] {
		t.Error("partitions that have never had a record got one")
	}
}

func TestTheIndexKeepsItsFormatUntilTheLevelRises(t *testing.T) {
	t.Parallel()
	n := startTended(t)
	n.postAndDelete()
	n.awaitSettled()
	must(0, n.migrateWhatIsDue(t.Context()))
	if n.index.Format() != 1 {
		t.Errorf("at the first level the index has format %d", n.index.Format())
	}
	n.config.Roster.RaiseFormatLevel(format.Highest)
	n.until("the index is migrated", func() bool {
		return n.index.Format() == index.FormatVersion && n.index.Unmigrated().Empty()
	})
}
