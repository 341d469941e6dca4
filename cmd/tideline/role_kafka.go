package main

import (
	"context"
	"net/url"
	"path/filepath"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/embedded"
)

func (p *process) startKafka(ctx context.Context) error {
	listener, err := p.listenOn(ctx, "--kafka-listen", p.kafkaListen)
	if err != nil {
		return err
	}
	config := embedded.Config{
		Dir:      filepath.Join(p.data, "kafka"),
		Listener: listener,
		TLS:      p.tls.Server(),
		Login:    p.kafka.Login,
		Sync:     p.kafkaSync,
		Reserve:  int64(p.minFreeDisk),
		// A node gets ready, and stays so, only if it can announce itself and renew its frontend's subscriptions.
		Essential: []string{p.kafka.Prefix + kafka.Nodes, p.kafka.Prefix + kafka.EventsByTopic},
		Log:       p.log.With("role", roleKafka),
		Troubles:  p.troubles,
	}
	if advertised, err := url.Parse(p.advertise); err == nil && beyondLoopback(p.kafkaListen) {
		config.Advertise = advertised.Hostname()
	}
	p.kafka.Dial = nil
	if config.TLS != nil {
		p.kafka.Dial = p.tls.Dialer()
	}
	b, err := embedded.Start(config)
	if err != nil {
		return err
	}
	p.onStop(b.Close)
	p.kafka.Brokers = []string{b.Addr()}
	p.tasks = append(p.tasks, b.Run)
	return nil
}
