package indexer

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/schemas"
)

// Each of these has a partition of its own.
var (
	ann  = entity.Named("ann")
	bob  = entity.Named("bob")
	firm = entity.Named("firm")
)

var quiet = slog.New(slog.DiscardHandler)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A testCluster is a Kafka on which a test starts index nodes, and writes what the partitioner would. The Kafka can be
// taken back to an earlier state, as from a snapshot of its disk.
type testCluster struct {
	t      *testing.T
	dir    string
	broker *kfake.Cluster
	// admin is the test's own connection. Each node has another.
	admin *kafka.Cluster
}

// newTestCluster also makes the test a parallel one.
func newTestCluster(t *testing.T) *testCluster {
	t.Parallel()
	c := &testCluster{t: t, dir: filepath.Join(t.TempDir(), "kafka")}
	c.broker = must(kfake.NewCluster(kfake.NumBrokers(1), kfake.DataDir(c.dir)))
	t.Cleanup(func() { c.broker.Close() })
	c.admin = c.connect()
	must(0, c.admin.EnsureTopics(t.Context()))
	return c
}

func (c *testCluster) connect() *kafka.Cluster {
	cluster := must(kafka.Connect(c.t.Context(), kafka.Config{Brokers: c.broker.ListenAddrs(), Log: quiet}))
	c.t.Cleanup(cluster.Close)
	return cluster
}

// snapshot returns a copy of Kafka's folder.
func (c *testCluster) snapshot() string {
	saved := filepath.Join(c.t.TempDir(), "kafka")
	c.whileDown(func() { must(0, os.CopyFS(saved, os.DirFS(c.dir))) })
	return saved
}

// revert takes Kafka back to a snapshot. Its log has grown by some changes before any node can reach it again.
func (c *testCluster) revert(saved string, changes ...change.Change) {
	c.whileDown(func() {
		must(0, os.RemoveAll(c.dir))
		must(0, os.CopyFS(c.dir, os.DirFS(saved)))
		c.broker = must(kfake.NewCluster(kfake.NumBrokers(1), kfake.DataDir(c.dir)))
		c.publish(changes...)
		c.broker.Close()
	})
}

// whileDown stops Kafka, and afterwards starts it again on the same port.
func (c *testCluster) whileDown(do func()) {
	_, port, _ := net.SplitHostPort(c.broker.ListenAddrs()[0])
	c.broker.Close()
	do()
	c.broker = must(kfake.NewCluster(kfake.Ports(must(strconv.Atoi(port))), kfake.DataDir(c.dir)))
}

// write writes to the timelines topic. It asks for one acknowledgement, which tells its writes from those of a node.
func (c *testCluster) write(records ...*kgo.Record) {
	producer := must(kgo.NewClient(
		kgo.SeedBrokers(c.broker.ListenAddrs()...),
		kgo.DefaultProduceTopic(kafka.Timelines),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.DisableIdempotentWrite(),
		kgo.RequiredAcks(kgo.LeaderAck()),
	))
	defer producer.Close()
	must(0, producer.ProduceSync(c.t.Context(), records...).FirstErr())
}

func (c *testCluster) publish(changes ...change.Change) {
	var records []*kgo.Record
	for _, published := range changes {
		records = append(records, recordOf(published))
	}
	c.write(records...)
}

// postAndDelete leaves a copy of ann's activity in the firm's timeline, which only a follow-up removes.
func (c *testCluster) postAndDelete() {
	activity := schemas.Activity{Actor: ann.Name, ID: "1", Time: time.Unix(1, 0), About: []string{firm.Name}}
	c.publish(filed(firm, &activity))
	c.publish(filed(ann, &activity))
	c.publish(deleted(ann, activity.ID))
}

func (c *testCluster) ends() kafka.Offsets {
	return must(c.admin.AwaitEnds(c.t.Context(), kafka.Timelines))
}

func recordOf(c change.Change) *kgo.Record {
	return &kgo.Record{Partition: entity.Named(c.Entity).Partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}
}

func filed(in entity.Ref, activity *schemas.Activity) change.Change {
	encoded := entry.NewEntry(activity)
	return change.Change{Kind: change.Filed, Entity: in.Name, Activity: encoded.Position().Key, Entry: encoded}
}

func posted(actor entity.Ref, id string) change.Change {
	return filed(actor, &schemas.Activity{Actor: actor.Name, ID: id, Time: time.Unix(1, 0)})
}

func deleted(actor entity.Ref, id string) change.Change {
	return change.Change{Kind: change.Deleted, Entity: actor.Name, Activity: entry.NewKey(actor.Name, id)}
}

// writeFaults are what Kafka does to the nodes' own writes to the timelines topic.
type writeFaults struct {
	// deny fails the writes, and lose acknowledges them without storing them.
	deny atomic.Bool
	lose atomic.Bool
	// hits counts the requests that were denied or lost.
	hits atomic.Int64
}

// interceptWrites returns faults that are all off. They last until Kafka is restarted.
func (c *testCluster) interceptWrites() *writeFaults {
	faults := new(writeFaults)
	broker := c.broker
	topicID := must(c.admin.TopicID(c.t.Context(), kafka.Timelines))
	broker.ControlKey(kmsg.Produce.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		broker.KeepControl()
		produce := request.(*kmsg.ProduceRequest)
		toTimelines := produce.Topics[0].Topic == kafka.Timelines || produce.Topics[0].TopicID == topicID
		fromTest := produce.Acks == 1
		deny := faults.deny.Load()
		faulty := deny || faults.lose.Load()
		if !toTimelines || fromTest || !faulty {
			return nil, nil, false
		}
		faults.hits.Add(1)
		if deny {
			return answerProduce(produce, kerr.TopicAuthorizationFailed.Code), nil, true
		}
		return answerProduce(produce, 0), nil, true
	})
	return faults
}

func answerProduce(request *kmsg.ProduceRequest, errorCode int16) kmsg.Response {
	response := request.ResponseKind().(*kmsg.ProduceResponse)
	for _, topic := range request.Topics {
		answer := kmsg.ProduceResponseTopic{Topic: topic.Topic, TopicID: topic.TopicID}
		for _, partition := range topic.Partitions {
			outcome := kmsg.NewProduceResponseTopicPartition()
			outcome.Partition = partition.Partition
			outcome.ErrorCode = errorCode
			answer.Partitions = append(answer.Partitions, outcome)
		}
		response.Topics = append(response.Topics, answer)
	}
	return response
}
