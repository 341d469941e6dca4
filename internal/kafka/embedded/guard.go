package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// maxFetchBytes bounds an answer to a fetch, which kfake builds in memory at whatever size the client asks for.
	maxFetchBytes = 8 << 20
	// maxPartitions bounds a topic. kfake would allocate any number of partitions.
	maxPartitions = 10_000
	// minSegmentBytes keeps kfake from starting a segment under the name of one that exists.
	minSegmentBytes = 128
)

// topicName is Apache Kafka's rule. kfake takes any name, even one that no folder can have.
var topicName = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)

// writes has each kind of request that stores something, and the error that makes a client try it again later.
var writes = map[kmsg.Key]*kerr.Error{
	kmsg.Produce:                 kerr.KafkaStorageError,
	kmsg.CreateTopics:            kerr.KafkaStorageError,
	kmsg.CreatePartitions:        kerr.KafkaStorageError,
	kmsg.DeleteTopics:            kerr.KafkaStorageError,
	kmsg.DeleteRecords:           kerr.KafkaStorageError,
	kmsg.AlterConfigs:            kerr.KafkaStorageError,
	kmsg.IncrementalAlterConfigs: kerr.KafkaStorageError,
	kmsg.WriteTxnMarkers:         kerr.KafkaStorageError,
	kmsg.OffsetCommit:            kerr.CoordinatorNotAvailable,
	kmsg.OffsetDelete:            kerr.CoordinatorNotAvailable,
	kmsg.InitProducerID:          kerr.CoordinatorNotAvailable,
	kmsg.TxnOffsetCommit:         kerr.CoordinatorNotAvailable,
	kmsg.EndTxn:                  kerr.CoordinatorNotAvailable,
}

// A guard sees each request before kfake acts on it, and refuses those that it would get wrong.
//
// It is made of kfake's faults, which run on kfake's one goroutine, after the check of the login. A control function
// is the tempting way, but it runs before that check, and keeps each connection's last request in memory for good.
type guard struct {
	broker *Broker
	// Only kfake's goroutine touches the fields below.

	// refusal is the answer to the current request, or nil. storing says that the request is a write, and is let in.
	refusal *kerr.Error
	storing bool
	// essential has the topics that Config.Essential names, once the disk has been short of room.
	essential []topic
}

func (g *guard) faults() []kfake.Fault {
	// kfake asks a top-level fault once for each request, before it asks any other.
	faults := []kfake.Fault{{TopLevel: true, Count: -1, When: func(request kmsg.Request) bool {
		g.inspect(request)
		return false
	}}}
	var keys []kmsg.Key
	for key := range writes {
		keys = append(keys, key)
	}
	for _, refusal := range []*kerr.Error{
		kerr.KafkaStorageError, kerr.CoordinatorNotAvailable, kerr.InvalidRecord, kerr.PolicyViolation,
	} {
		applies := func(kmsg.Request) bool { return g.refusal == refusal }
		faults = append(faults, kfake.Fault{Keys: keys, Err: refusal, Count: -1, When: applies})
	}
	return faults
}

func (g *guard) inspect(request kmsg.Request) {
	g.refusal = nil
	g.storing = false
	switch r := request.(type) {
	case *kmsg.FetchRequest:
		r.MaxBytes = min(r.MaxBytes, maxFetchBytes)
	case *kmsg.InitProducerIDRequest:
		if r.TransactionalID == nil {
			return // Such an id needs no storing: kfake takes any that it doesn't know.
		}
	}
	if retriable, isWrite := writes[kmsg.Key(request.Key())]; isWrite {
		g.refusal = g.refusalOf(request, retriable)
		g.storing = g.refusal == nil
	}
}

// refusalOf returns the error with which a write is refused, or nil.
func (g *guard) refusalOf(request kmsg.Request, retriable *kerr.Error) *kerr.Error {
	log := g.broker.config.Log
	if err := checkRequest(request); err != nil {
		log.Warn("refused a request", "request", kmsg.NameForKey(request.Key()), "why", err)
		if request.Key() == kmsg.Produce.Int16() {
			return kerr.InvalidRecord
		}
		return kerr.PolicyViolation
	}
	if g.broker.refusingWrites.Load() || !g.hasRoomFor(request) {
		return retriable
	}
	if deletion, isDeletion := request.(*kmsg.DeleteRecordsRequest); isDeletion {
		if err := g.saveStarts(deletion); err != nil {
			log.Warn("could not prepare to delete records", "err", err)
			return retriable
		}
	}
	return nil
}

func (g *guard) hasRoomFor(request kmsg.Request) bool {
	space := g.broker.space
	produce, isProduce := request.(*kmsg.ProduceRequest)
	if !isProduce {
		return space.has(floorBytes)
	}
	if space.takesRecords() {
		return true
	}
	return g.isEssential(produce) && space.has(floorBytes)
}

// isEssential reports whether a request writes only to essential topics.
func (g *guard) isEssential(request *kmsg.ProduceRequest) bool {
	names := g.broker.config.Essential
	if len(g.essential) < len(names) {
		topics, _ := g.broker.folder.topics() // If they can't be read, none is essential.
		g.essential = slices.DeleteFunc(topics, func(t topic) bool { return !slices.Contains(names, t.Name) })
	}
	for _, written := range request.Topics {
		isWritten := func(t topic) bool { // A request has either names or ids.
			return t.Name == written.Topic || bytes.Equal(t.ID, written.TopicID[:])
		}
		if !slices.ContainsFunc(g.essential, isWritten) {
			return false
		}
	}
	return true
}

func (g *guard) saveStarts(request *kmsg.DeleteRecordsRequest) error {
	for _, t := range request.Topics {
		for _, asked := range t.Partitions {
			p, err := g.broker.folder.partition(partitionID{topic: t.Topic, number: asked.Partition})
			if err != nil {
				return err
			}
			if err := p.saveStart(asked.Offset); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkRequest returns why a request would harm the log, if it would.
func checkRequest(request kmsg.Request) (err error) {
	switch r := request.(type) {
	case *kmsg.ProduceRequest:
		for _, t := range r.Topics {
			for _, p := range t.Partitions {
				err = errors.Join(err, checkBatch(p.Records))
			}
		}
	case *kmsg.CreateTopicsRequest:
		for _, t := range r.Topics {
			if !topicName.MatchString(t.Topic) {
				return fmt.Errorf("%.300q is no topic's name; use up to 249 letters, digits, '.', '_' and '-'", t.Topic)
			}
			err = errors.Join(err, checkPartitions(t.NumPartitions))
			for _, c := range t.Configs {
				err = errors.Join(err, checkConfig(c.Name, c.Value))
			}
		}
	case *kmsg.CreatePartitionsRequest:
		for _, t := range r.Topics {
			err = errors.Join(err, checkPartitions(t.Count))
		}
	case *kmsg.AlterConfigsRequest:
		for _, resource := range r.Resources {
			err = errors.Join(err, checkResource(resource.ResourceType))
			for _, c := range resource.Configs {
				err = errors.Join(err, checkConfig(c.Name, c.Value))
			}
		}
	case *kmsg.IncrementalAlterConfigsRequest:
		for _, resource := range r.Resources {
			err = errors.Join(err, checkResource(resource.ResourceType))
			for _, c := range resource.Configs {
				err = errors.Join(err, checkConfig(c.Name, c.Value))
			}
		}
	}
	return err
}

func checkBatch(data []byte) error {
	var b kmsg.RecordBatch
	if err := b.ReadFrom(data); err != nil {
		return nil // kfake refuses it.
	}
	switch {
	case b.NumRecords <= 0: // kfake would add the count to the end offset.
		return fmt.Errorf("a batch says that it has %d records", b.NumRecords)
	case b.Attributes&appendTimeBit != 0: // kfake would change its times, and store it with the old CRC.
		return errors.New("a producer may not mark a batch as LogAppendTime")
	}
	return nil
}

func checkPartitions(count int32) error {
	if count > maxPartitions {
		return fmt.Errorf("a topic can have up to %d partitions", maxPartitions)
	}
	return nil
}

// checkResource refuses changes to the broker's own settings, which could switch kfake's compaction back on.
func checkResource(kind kmsg.ConfigResourceType) error {
	if kind == kmsg.ConfigResourceTypeBroker {
		return errors.New("the embedded broker's own settings are fixed; change those of a topic")
	}
	return nil
}

func checkConfig(name string, value *string) error {
	if value == nil {
		return nil
	}
	n, err := strconv.ParseInt(*value, 10, 64)
	switch name {
	case "segment.bytes":
		if err != nil || n < minSegmentBytes {
			return fmt.Errorf("segment.bytes must be a number, and at least %d", minSegmentBytes)
		}
	case "retention.ms", "retention.bytes", "delete.retention.ms", "max.message.bytes": // kfake would read 0.
		if err != nil {
			return fmt.Errorf("%s must be a number, not %.100q", name, *value)
		}
	}
	return nil
}
