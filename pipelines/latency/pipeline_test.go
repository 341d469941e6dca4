package latency

import (
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/pipelines/internal/processor/processortest"
)

const (
	timeout    = time.Minute
	partitions = 3
	// ampleCapacity is more keys than any test has.
	ampleCapacity = 1 << 20
)

// A pipeline is the joins of a few partitions and the summaries in the real runtime, on the test's own clock.
type pipeline struct {
	t         processortest.T
	now       time.Time
	broker    *processortest.Broker
	joinStage processortest.Stage[*join]
	joins     [partitions]*processortest.Driver[*join]
	summaries *processortest.Driver[*summaries]
	sequence  int64
}

func isDeclared(flow string) bool { return flow == "declared" }

func newPipeline(t processortest.T, capacity int) *pipeline {
	p := &pipeline{t: t, now: time.Unix(1e9, 0)}
	p.broker = processortest.NewBroker(func() time.Time { return p.now })
	config := joinConfig{
		capacity:    capacity,
		isDeclared:  isDeclared,
		deltasTopic: kafka.LatencyDeltas,
		recordBytes: maxRecordBytes,
	}
	p.joinStage = processortest.Stage[*join]{
		Input:     kafka.TrackingByKey,
		Changelog: kafka.LatencyJoins,
		New:       func(start processor.Start) *join { return newJoin(config, start) },
	}
	for partition := range int32(partitions) {
		p.reassignJoin(partition)
	}
	p.reassignSummaries()
	return p
}

// reassignJoin gives a partition to a new process. It returns the previous owner, which has not heard of that.
func (p *pipeline) reassignJoin(partition int32) (zombie *processortest.Driver[*join]) {
	zombie = p.joins[partition]
	p.joins[partition] = processortest.NewDriver(p.t, p.broker, p.joinStage, partition)
	return zombie
}

// reassignSummaries gives the summaries to a new process.
func (p *pipeline) reassignSummaries() {
	p.summaries = processortest.NewDriver(p.t, p.broker, processortest.Stage[*summaries]{
		Input:     kafka.LatencyDeltas,
		Changelog: kafka.Latency,
		New:       func(processor.Start) *summaries { return newSummaries(isDeclared) },
	}, 0)
}

// send writes an event to the keyed topic as the shuffle would, and returns its record.
func (p *pipeline) send(e event) *kgo.Record {
	p.sequence++
	e.timeout = timeout.Microseconds()
	batch := keyed.NewBatch(kafka.TrackingByKey, partitions)
	batch.AddTo(int32(e.key%partitions), keyed.Origin{Source: 1, Sequence: p.sequence}, e.append(nil))
	record := batch.Records()[0]
	p.broker.Produce(record)
	return record
}

// measure sends n starts of the flow f with their ends, all to the first join and in the first window.
func (p *pipeline) measure(firstKey, n uint64) {
	at := time.Unix(1e9, 0).UnixMicro()
	for i := range n {
		key := partitions * (firstKey + i)
		p.send(event{flow: "f", key: key, time: at})
		p.send(event{flow: "f", key: key, time: at + 1000, end: true})
	}
}

// advance moves the clock, and steps each owner once with its watermark at the present.
func (p *pipeline) advance(d time.Duration) {
	p.now = p.now.Add(d)
	for _, driver := range p.joins {
		driver.Probe(time.Time{})
		driver.Step()
		driver.Commit()
	}
	p.summaries.Step()
	p.summaries.Commit()
}

// finish lets every key expire, and returns a flow's figures as they are in the latency topic.
func (p *pipeline) finish(flow string) *report {
	for range 5 {
		p.advance(timeout)
	}
	p.summaries.Restart()
	p.summaries.Step()
	return p.summaries.Processor().report(flow, time.Time{}, nil)
}
