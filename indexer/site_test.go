package indexer

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

var (
	bob     = entity.Named("bob")
	discard = slog.New(slog.DiscardHandler)
)

// A site is a Kafka that can be taken back to an earlier state, as from a snapshot of its disk, and its index nodes.
type site struct {
	t       *testing.T
	dir     string
	broker  *kfake.Cluster
	cluster *kafka.Cluster
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{t: t, dir: filepath.Join(t.TempDir(), "kafka")}
	s.broker = must(kfake.NewCluster(kfake.NumBrokers(1), kfake.DataDir(s.dir)))
	t.Cleanup(func() { s.broker.Close() })
	s.cluster = s.connect()
	must(0, s.cluster.EnsureTopics(t.Context()))
	return s
}

func (s *site) connect() *kafka.Cluster {
	cluster := must(kafka.Connect(s.t.Context(), kafka.Config{Brokers: s.broker.ListenAddrs(), Log: discard}))
	s.t.Cleanup(cluster.Close)
	return cluster
}

// snapshot returns a copy of Kafka's folder.
func (s *site) snapshot() string {
	saved := filepath.Join(s.t.TempDir(), "kafka")
	s.whileDown(func() { must(0, os.CopyFS(saved, os.DirFS(s.dir))) })
	return saved
}

// revert takes Kafka back to a snapshot. Its log has grown by some changes before any node can reach it again.
func (s *site) revert(saved string, changes ...change.Change) {
	s.whileDown(func() {
		must(0, os.RemoveAll(s.dir))
		must(0, os.CopyFS(s.dir, os.DirFS(saved)))
		s.broker = must(kfake.NewCluster(kfake.NumBrokers(1), kfake.DataDir(s.dir)))
		s.publish(changes...)
		s.broker.Close()
	})
}

func (s *site) whileDown(do func()) {
	_, port, _ := net.SplitHostPort(s.broker.ListenAddrs()[0])
	s.broker.Close()
	do()
	s.broker = must(kfake.NewCluster(kfake.Ports(must(strconv.Atoi(port))), kfake.DataDir(s.dir)))
}

func (s *site) write(records ...*kgo.Record) {
	producer := must(kgo.NewClient(kgo.SeedBrokers(s.broker.ListenAddrs()...),
		kgo.DefaultProduceTopic(kafka.Timelines), kgo.RecordPartitioner(kgo.ManualPartitioner())))
	defer producer.Close()
	must(0, producer.ProduceSync(s.t.Context(), records...).FirstErr())
}

func (s *site) publish(changes ...change.Change) {
	var records []*kgo.Record
	for _, c := range changes {
		records = append(records, recordOf(c))
	}
	s.write(records...)
}

func recordOf(c change.Change) *kgo.Record {
	return &kgo.Record{Partition: entity.Named(c.Entity).Partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}
}

func posted(actor entity.Ref, id string) change.Change {
	entry := entry.NewEntry(&schemas.Activity{Actor: actor.Name, ID: id, Time: time.Unix(1, 0)})
	return change.Change{Kind: change.Filed, Entity: actor.Name, Activity: entry.Position().Key, Entry: entry}
}

func deleted(actor entity.Ref, id string) change.Change {
	return change.Change{Kind: change.Deleted, Entity: actor.Name, Activity: entry.NewKey(actor.Name, id)}
}

// A member is an index node of a site. It can be stopped and started again on its folder.
type member struct {
	*Node
	site   *site
	name   string
	config Config
	stop   func()
	// full says that the disk is below its limit, and ahead puts the clock forward.
	full  atomic.Bool
	ahead atomic.Int64
}

// add starts a node that is a replica set of its own.
func (s *site) add(name string, adjust ...func(*Config)) *member {
	m := &member{site: s, name: name}
	m.config = Config{
		Dir:          s.t.TempDir(),
		ReplicaSet:   name,
		Partitions:   entity.Everywhere,
		MaxQueries:   1,
		BackupsKept:  2,
		BlobBytes:    1000,
		CacheBytes:   1 << 20,
		StoreBytes:   8 << 20,
		MinFreeBytes: 1,
		Log:          discard,
		Now:          func() time.Time { return time.Now().Add(time.Duration(m.ahead.Load())) },
		FreeBytes: func(string) (int64, error) {
			if m.full.Load() {
				return 0, nil
			}
			return 1, nil
		},
	}
	for _, f := range adjust {
		f(&m.config)
	}
	m.start()
	m.await("be ready", func() bool { return m.Ready() == nil })
	return m
}

func (m *member) start() {
	ctx, cancel := context.WithCancel(m.site.t.Context())
	config := m.config
	config.Kafka = m.site.connect()
	config.Metrics = prometheus.NewRegistry()
	config.Roster = must(membership.Join(ctx, config.Kafka, membership.Node{Name: m.name, Started: time.Now()}, discard))
	node := must(Open(ctx, config))
	var running sync.WaitGroup
	running.Go(func() { must(0, config.Roster.Run(ctx)) })
	running.Go(func() { must(0, node.Run(ctx)) })
	m.Node = node
	m.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		config.Roster.Close()
		must(0, node.Close())
	})
	m.site.t.Cleanup(m.stop)
}

func (m *member) await(what string, holds func() bool) {
	m.site.t.Helper()
	err := testbed.Eventually(func() error {
		if holds() {
			return nil
		}
		return fmt.Errorf("%s does not %s: %+v, %v", m.name, what, m.announcement(), m.troubles.Raised())
	})
	if err != nil {
		m.site.t.Fatal(err)
	}
}

func (m *member) announcement() *membership.Index {
	var self membership.Node
	m.describe(&self)
	return self.Index
}

// awaitTrouble returns the message of a trouble once it has some words in it.
func (m *member) awaitTrouble(cause, words string) string {
	m.site.t.Helper()
	var message string
	m.await("say "+words, func() bool {
		message = m.troubles.Raised()[cause]
		return strings.Contains(message, words)
	})
	return message
}

// ids returns those of an entity's activities, sorted, or what keeps the node from answering.
func (m *member) ids(ref entity.Ref) string {
	request := query.Request{Entities: entity.Set{ref}, Before: entry.End, Limit: 100}
	result, err := m.Search(m.site.t.Context(), &request)
	if err != nil {
		return err.Error()
	}
	var ids []string
	for _, hit := range result.Hits {
		ids = append(ids, hit.Entry.Fields().ID)
	}
	slices.Sort(ids)
	return strings.Join(ids, " ")
}

func (m *member) awaitIDs(ref entity.Ref, want string) {
	m.site.t.Helper()
	m.await(fmt.Sprintf("serve %q for %s", want, ref.Name), func() bool { return m.ids(ref) == want })
}

func (m *member) awaitHealth() {
	m.site.t.Helper()
	m.await("become healthy", func() bool {
		return m.holding().serving == entity.Everywhere && !m.behind() && len(m.troubles.Raised()) == 0
	})
}

// readable reports whether a write that waits for the whole log would return now.
func (m *member) readable() bool {
	ends := must(m.site.cluster.AwaitEnds(m.site.t.Context(), kafka.Timelines))
	ended, cancel := context.WithCancel(m.site.t.Context())
	cancel()
	return m.Await(ended, ends) == nil
}
