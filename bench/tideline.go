package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// A node is a running Tideline process.
type node struct {
	*testbed.Server
	*run
	data string
}

// serve starts a node, in a new data folder if data is empty, and waits until it is ready.
func (r *run) serve(data string, flags ...string) *node {
	if data == "" {
		data = r.folder()
	}
	n := &node{Server: must(testbed.Serve(r.binary, "serve", append(flags, "--data="+data)...)), run: r, data: data}
	r.later(n.Kill)
	if r.authority != nil {
		n.HTTP = r.authority.Client()
	}
	check(n.AwaitReady())
	return n
}

// produce returns once Kafka has all that fill has written.
func (n *node) produce(topic string, fill func(write func(value []byte))) {
	producer := must(kgo.NewClient(
		kgo.SeedBrokers(n.Kafka), kgo.DefaultProduceTopic("tideline."+topic), kgo.MaxBufferedRecords(100_000)))
	defer producer.Close()
	var results kgo.FirstErrPromise
	fill(func(value []byte) { producer.Produce(n.ctx, &kgo.Record{Value: value}, results.Promise()) })
	check(producer.Flush(n.ctx))
	check(results.Err())
}

// startProfile takes a CPU profile during a load, if the run asks for them.
func (n *node) startProfile(name string, duration time.Duration) (wait func()) {
	done := make(chan error, 1)
	go func() { done <- n.profile(name, duration) }()
	return func() { check(<-done) }
}

func (n *node) profile(name string, duration time.Duration) error {
	if n.profiles == "" {
		return nil
	}
	var profile bytes.Buffer
	path := fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", duration.Seconds())
	if err := n.Client().Do(n.ctx, http.MethodGet, path, nil, &profile); err != nil {
		return err
	}
	file := regexp.MustCompile(`\W+`).ReplaceAllString(name, "-") + ".prof"
	return os.WriteFile(filepath.Join(n.profiles, file), profile.Bytes(), 0o600)
}

func diskUse(dir string) (bytes int64) {
	check(filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			bytes += must(entry.Info()).Size()
		}
		return err
	}))
	return bytes
}

// records returns how many have been written to a topic.
func (n *node) records(topic string) (count int64) {
	c := must(kgo.NewClient(kgo.SeedBrokers(n.Kafka)))
	defer c.Close()
	ends := must(kadm.NewClient(c).ListEndOffsets(n.ctx, "tideline."+topic))
	ends.Each(func(end kadm.ListedOffset) { count += end.Offset })
	return count
}
