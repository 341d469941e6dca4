package server

import (
	"context"
	"net/url"
	"path/filepath"
	"time"

	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/api/console"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/health/monitor"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/embedded"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// This file has the steps by which a node, whatever its roles, becomes part of a cluster.

// startEmbeddedBroker also points the node's settings for Kafka at that broker.
func (n *node) startEmbeddedBroker(ctx context.Context) error {
	s := n.settings
	listener, err := n.listen(ctx, "--kafka-listen", s.kafkaListen)
	if err != nil {
		return err
	}
	cluster := &s.kafka.Cluster
	config := embedded.Config{
		Dir:      filepath.Join(s.data, "kafka"),
		Listener: listener,
		TLS:      n.tls.Server(),
		Login:    cluster.Login,
		Sync:     s.kafkaSync,
		Reserve:  int64(s.minFreeDisk),
		// A node gets ready, and stays so, only if it can announce itself and renew its frontend's subscriptions.
		Essential: []string{cluster.Prefix + kafka.Nodes, cluster.Prefix + kafka.EventsByTopic},
		Log:       n.logOf(roleKafka),
		Troubles:  n.troubles,
	}
	if advertised, err := url.Parse(s.advertise); err == nil && beyondLoopback(s.kafkaListen) {
		config.Advertise = advertised.Hostname()
	}
	broker, err := embedded.Start(config)
	if err != nil {
		return err
	}
	n.onStop(broker.Close)
	n.addTask(broker.Run)

	cluster.Brokers = []string{broker.Addr()}
	cluster.Dial = nil
	if config.TLS != nil {
		cluster.Dial = n.tls.Dialer()
	}
	return nil
}

func (n *node) connectToKafka(ctx context.Context) (err error) {
	config := n.settings.kafka.Cluster
	config.Log = n.log
	config.Troubles = n.troubles
	config.FetchBytes = n.budget.fetch
	if config.Dial == nil {
		config.Dial = n.host.Dial
	}
	for _, p := range n.settings.pipelines {
		config.Topics = append(config.Topics, p.topics...)
	}
	n.cluster, err = kafka.Connect(ctx, config)
	if err != nil {
		return err
	}
	n.onStop(n.cluster.Close)
	return n.cluster.EnsureTopics(ctx)
}

func (n *node) joinRoster(ctx context.Context) (err error) {
	self := membership.Node{Name: n.name, Version: Version(), Roles: n.settings.roles, Started: time.Now().UTC()}
	self.URL, err = n.advertisedURL(ctx)
	if err != nil {
		return err
	}
	n.roster, err = membership.Join(ctx, n.cluster, self, n.log)
	if err != nil {
		return err
	}
	n.onStop(n.roster.Close)
	n.addTask(n.roster.Run)
	n.roster.Describe(func(self *membership.Node) { self.Troubles = n.troubles.Raised() })
	return nil
}

func (n *node) openCatalog(ctx context.Context) (err error) {
	n.catalog, err = catalog.Open(ctx, n.cluster, n.log)
	if err != nil {
		return err
	}
	n.onStop(n.catalog.Close)
	n.addTask(n.catalog.Run)
	n.watches = catalog.NewCollection(n.catalog, "trace", viewertrace.ParseWatch, nil)
	n.journal = &viewertrace.Journal{Log: n.log}
	return nil
}

func (n *node) startTracker(context.Context) (err error) {
	n.tracker, err = tracking.New(n.cluster, n.settings.trackShare, n.settings.dataCentre)
	if err != nil {
		return err
	}
	n.onStop(n.tracker.Close)
	return nil
}

func (n *node) startFormatLevel(ctx context.Context) error {
	s := n.settings
	coordinator, err := format.Join(ctx, format.Config{
		Kafka:   n.cluster,
		Roster:  n.roster,
		Catalog: n.catalog,
		Max:     s.maxFormatLevel,
		Wait:    s.formatWait,
		Log:     n.log,
		Metrics: n.metrics,
	})
	if err != nil {
		return err
	}
	n.addTask(coordinator.Run)
	if s.has(rolePartitioner) && len(s.kafka.Sources) > 0 {
		n.warnBelowLevel(format.Digests,
			"changing a source safely, or setting features from one record by two sources,")
	}
	if s.has(roleIndexer) && s.index.Retention > 0 {
		n.warnBelowLevel(format.Digests, "expiring the features of an absent activity")
	}
	return nil
}

func (n *node) warnBelowLevel(level int, feature string) {
	if err := format.Require(n.roster.FormatLevel(), level, feature); err != nil {
		n.log.Warn(err.Error())
	}
}

func (n *node) startSchemaRegistry(ctx context.Context) (err error) {
	if remote := &n.settings.kafka.Registry; len(remote.URLs) > 0 {
		n.decoder, err = remote.Decoder(n.log, n.metrics)
		return err
	}
	own, err := schemaregistry.Open(ctx, n.cluster, n.log)
	if err != nil {
		return err
	}
	n.onStop(own.Close)
	n.addTask(own.Run)
	n.decoder = own.Decoder()
	own.Register(n.mux)
	return nil
}

func (n *node) startAdmin(context.Context) error {
	admin.Register(n.mux, admin.Config{
		Kafka:      n.cluster,
		Roster:     n.roster,
		Watches:    n.watches,
		Journal:    n.journal,
		Peers:      n.peers,
		Operations: n.operations,
		Now:        time.Now,
	})
	var lanes []console.Lane
	for _, p := range n.settings.pipelines {
		lanes = append(lanes, p.lane)
	}
	console.Register(n.mux, n.cluster, n.roster, lanes)
	return nil
}

func (n *node) startMonitor(context.Context) error {
	config := monitor.Config{Kafka: n.cluster, Nodes: n.roster.Nodes, Now: time.Now, Metrics: n.metrics}
	for _, p := range n.settings.pipelines {
		config.Shuffles = append(config.Shuffles, p.input)
	}
	n.addTask(monitor.New(config).Run)
	return nil
}
