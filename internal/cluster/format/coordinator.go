package format

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Config is what a node needs to take part in the cluster's format level.
type Config struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Catalog *catalog.Catalog
	// Max is the highest level that this node allows. An operator sets it below [Highest] to hold the cluster back.
	Max int
	// Wait is how long a node that has stopped still holds the level back.
	Wait    time.Duration
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Coordinator follows the cluster's level for one node, and raises it once every node allows that.
//
// Every node runs one, and none leads. A level is reached once the catalog topic has the key format/LEVEL, and the
// cluster's level is the highest such key. One key for all levels is tempting, but then a slow node could overwrite
// a 3 with its 2. The first release passes over keys of a kind that it doesn't know.
//
// Its state belongs to [Join], and then to the goroutine of [Coordinator.Run]. The roster reads only waitsFor.
type Coordinator struct {
	config Config
	// reached has the levels that the catalog has a key for.
	reached *catalog.Collection[int]
	nodes   *nodeLevels
	// waitsFor names the nodes that held the next level back at the last look, for this node's announcements.
	waitsFor atomic.Pointer[[]string]
}

const (
	catalogKind = "format"

	// A node must start even if Kafka is slow or its disk is full, so neither of these waits long.
	recallTimeout = 30 * time.Second
	raiseTimeout  = 5 * time.Second

	troubleOldNode = "old_node"
)

// Join learns the cluster's level, and fails if this node may not run at it. A new cluster is at the node's highest
// level when Join returns, and so is one that has no other node.
func Join(ctx context.Context, config Config) (*Coordinator, error) {
	config.Max = min(config.Max, Highest)
	c := &Coordinator{config: config, nodes: newNodeLevels(config.Wait)}
	c.reached = catalog.NewCollection(config.Catalog, catalogKind, parseLevel, nil)
	c.waitsFor.Store(new([]string))
	c.registerMetrics()
	if err := c.follow(); err != nil {
		return nil, err
	}
	config.Roster.Describe(c.describe)
	if c.level() < config.Max {
		c.recall(ctx)
		c.observe()
		c.raise(ctx)
	}
	return c, nil
}

func parseLevel(name string, _ []byte) (int, error) { return strconv.Atoi(name) }

func (c *Coordinator) level() int { return c.config.Roster.FormatLevel() }

// published is the level that the catalog has. It is below the node's own only if Kafka has lost records.
func (c *Coordinator) published() int {
	highest := First
	for _, level := range c.reached.All() {
		highest = max(highest, level)
	}
	return highest
}

func (c *Coordinator) describe(self *membership.Node) {
	self.Format = &membership.Format{Level: c.level(), Max: c.config.Max}
	if c.level() < Highest {
		self.Format.WaitsFor = *c.waitsFor.Load()
	}
}

func (c *Coordinator) registerMetrics() {
	factory := promauto.With(c.config.Metrics)
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_format_level",
		Help: "The cluster's format level, as this node knows it.",
	}, func() float64 { return float64(c.level()) })
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_format_level_pending",
		Help: "1 while this node allows a higher format level, and other nodes hold the cluster back.",
	}, func() float64 {
		if c.level() < c.config.Max {
			return 1
		}
		return 0
	})
}

// Run follows and raises the level until the context ends. It fails if the level passes what this node allows, which
// can happen to a node that was away for long, or that started in the moment of the rise.
func (c *Coordinator) Run(ctx context.Context) error {
	var decidedAt int64
	for {
		nodesChanged := c.config.Roster.Changed()
		levelChanged := c.reached.Changed()
		if err := c.follow(); err != nil {
			return err
		}
		c.observe()
		// Only just after it has read its own heartbeat does a node know that its view of the others is current.
		if beat := c.config.Roster.Beats(); beat > decidedAt {
			decidedAt = beat
			c.raise(ctx)
			c.reportOldNodes()
		}
		select {
		case <-ctx.Done():
			return nil
		case <-nodesChanged:
		case <-levelChanged:
		}
	}
}

// follow takes up the level that the catalog has.
func (c *Coordinator) follow() error {
	level := c.published()
	switch {
	case level > Highest:
		return fmt.Errorf("the cluster is at format level %d, and this release reads only up to %d; "+
			"the level never falls, so run a later release here", level, Highest)
	case level > c.config.Max:
		return fmt.Errorf("the cluster is at format level %d, above this node's --max-format-level %d; "+
			"the level never falls, so leave that flag out", level, c.config.Max)
	}
	c.adopt(level)
	return nil
}

func (c *Coordinator) adopt(level int) {
	if level > c.level() {
		c.config.Log.Info("the cluster's format level is " + strconv.Itoa(level))
		c.config.Roster.RaiseFormatLevel(level)
	}
}

// recall takes in what the nodes announced before this one started.
func (c *Coordinator) recall(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, recallTimeout)
	defer cancel()
	past, isNew, err := membership.History(ctx, c.config.Kafka)
	if err != nil {
		c.config.Log.Warn("could not read which nodes the cluster has had, so the format level waits", "err", err)
	}
	beat := c.config.Roster.Beats()
	if len(past) == 0 && !isNew {
		c.nodes.expectOldNodes(beat)
	}
	c.nodes.recall(past, beat)
}

func (c *Coordinator) observe() {
	c.nodes.observe(c.config.Roster.Nodes(), c.config.Roster.Beats())
	waitsFor := c.nodes.below(c.level() + 1)
	c.waitsFor.Store(&waitsFor)
}

// raise moves the cluster to the highest level that all nodes allow. If Kafka refuses, the next heartbeat tries again.
func (c *Coordinator) raise(ctx context.Context) {
	level := max(c.nodes.allowed(), c.level())
	if level <= c.published() {
		return
	}
	if err := c.publish(ctx, level); err != nil {
		c.config.Log.Warn("could not raise the format level yet", "err", err)
		return
	}
	c.adopt(level)
}

// publish has a producer of its own, since the catalog's writes wait for its reader, which has not started in Join.
func (c *Coordinator) publish(ctx context.Context, level int) error {
	producer, err := c.config.Kafka.Producer("format",
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
	if err != nil {
		return err
	}
	defer producer.Close()
	ctx, cancel := context.WithTimeout(ctx, raiseTimeout)
	defer cancel()
	record := &kgo.Record{
		Topic: c.config.Kafka.Name(kafka.Catalog),
		Key:   fmt.Appendf(nil, "%s/%d", catalogKind, level),
		Value: []byte("{}"),
	}
	return producer.ProduceSync(ctx, record).FirstErr()
}

// reportOldNodes speaks for the nodes of the first release, which can't tell that they are too old for the cluster.
func (c *Coordinator) reportOldNodes() {
	var names []string
	for _, n := range c.config.Roster.Nodes() {
		if !n.Silent && allowedBy(&n) < c.level() {
			names = append(names, n.Name)
		}
	}
	troubles := c.config.Kafka.Troubles()
	if len(names) == 0 {
		troubles.Clear(troubleOldNode)
		return
	}
	troubles.Raise(troubleOldNode, fmt.Errorf(
		"the cluster is at format level %d, which is too high for %s; upgrade or stop those nodes",
		c.level(), strings.Join(names, ", ")))
}
