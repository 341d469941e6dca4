package write

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// aWhile is fake time in which a waiting request would have noticed any change.
const aWhile = 2 * time.Second

// sendInBackground makes a request that is expected to wait.
func (s *testServer) sendInBackground(route, body string) <-chan answer {
	answered := make(chan answer, 1)
	go func() { answered <- s.send(route, body) }()
	return answered
}

// expectNoProgress checks that a request neither asks the index nodes nor answers.
func (s *testServer) expectNoProgress(answered <-chan answer, while string) {
	s.t.Helper()
	select {
	case ends := <-s.awaited:
		s.t.Fatalf("while %s, the index nodes were asked for %v", while, ends)
	case got := <-answered:
		s.t.Fatalf("while %s, the answer was %+v", while, got)
	case <-time.After(aWhile):
	}
}

// expectAwait checks that a request now asks the index nodes for the given offsets, and waits for them.
func (s *testServer) expectAwait(answered <-chan answer, want kafka.Offsets) {
	s.t.Helper()
	select {
	case ends := <-s.awaited:
		equal(s.t, "the offsets that the index nodes must reach", want, ends)
	case got := <-answered:
		s.t.Fatalf("before the index nodes reached %v, the answer was %+v", want, got)
	}
	s.expectNoProgress(answered, "the index nodes are behind")
}

// produce writes a record to a partition, as some other producer.
func (s *testServer) produce(topic string, partition int32) {
	record := &kgo.Record{Topic: topic, Partition: partition, Value: []byte("{}")}
	s.must(s.client.ProduceSync(s.t.Context(), record).FirstErr())
}

// commit does what a partitioner does once it has republished the records before an offset.
func (s *testServer) commit(topic string, partition int32, offset int64) {
	var offsets kadm.Offsets
	offsets.AddOffset(topic, partition, offset, -1)
	s.must(kadm.NewClient(s.client).CommitAllOffsets(s.t.Context(), prefix+kafka.PartitionerGroup, offsets))
}

// commitAll commits every record of a topic, which is named without the prefix.
func (s *testServer) commitAll(topic string) {
	for _, r := range s.records(topic) {
		s.commit(r.Topic, r.Partition, r.Offset+1)
	}
}

// applyBothRounds plays index nodes that have an empty timelines topic to apply.
func (s *testServer) applyBothRounds(answered <-chan answer) {
	s.t.Helper()
	for range 2 {
		s.expectAwait(answered, kafka.Offsets{0: 0, 1: 0, 2: 0})
		s.applied <- nil
	}
}

func TestAWriteWaitsForThePartitionerThenItsChangesThenTheirFollowUps(t *testing.T) {
	const timelines = prefix + kafka.Timelines
	withServer(t, func(t *testing.T, s *testServer) {
		answered := s.sendInBackground("POST /v1/follows?wait=true", annFollowsBob+"\n"+annFollowsBob)
		s.expectNoProgress(answered, "nothing is committed")
		last := s.records(kafka.Follows)[1]

		s.commit(last.Topic, last.Partition, last.Offset)
		s.expectNoProgress(answered, "its last record is not committed")

		// What others write to the input topic is no reason to wait longer.
		for partition := range int32(partitions) {
			s.produce(last.Topic, partition)
		}
		s.produce(timelines, 1)
		s.commit(last.Topic, last.Partition, last.Offset+1)
		s.expectAwait(answered, kafka.Offsets{0: 0, 1: 1, 2: 0})

		s.produce(timelines, 2) // A follow-up.
		s.applied <- nil
		s.expectAwait(answered, kafka.Offsets{0: 0, 1: 1, 2: 1})

		s.produce(timelines, 0) // There is no third round for this one.
		s.applied <- nil
		equal(t, "the answer", answer{Status: http.StatusOK, Accepted: 2}, <-answered)
	})
}

func TestAWriteWaitsForEveryPartitionThatItWroteTo(t *testing.T) {
	const body = `[{"actor":1,"id":1},{"actor":2,"id":1},{"actor":3,"id":1},{"actor":4,"id":1},{"actor":5,"id":1},{}]`
	for _, behind := range []int{0, 4} {
		withServer(t, func(t *testing.T, s *testServer) {
			answered := s.sendInBackground("POST /v1/activities?wait", body)
			s.expectNoProgress(answered, "nothing is committed")
			records := s.records(kafka.Activities)
			if records[0].Partition == records[4].Partition {
				t.Fatal("the test needs records in several partitions")
			}
			for _, r := range records {
				if r.Partition != records[behind].Partition {
					s.commit(r.Topic, r.Partition, r.Offset+1)
				}
			}
			s.expectNoProgress(answered, "one partition is not committed")

			s.commitAll(kafka.Activities)
			s.applyBothRounds(answered)
			s.expectProblem(<-answered, http.StatusBadRequest, "(1 refused, 5 accepted)")
		})
	}
}

func TestAWaitThatFailsSaysThatTheRecordsAreInKafka(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		got := s.send("PUT /v1/follows/ann/bob?wait=true&timeout=3s", "")
		s.expectProblem(got, http.StatusGatewayTimeout, "the records are in Kafka, but not readable after 3s")

		answered := s.sendInBackground("DELETE /v1/follows/ann/bob?wait=true", "")
		s.expectNoProgress(answered, "nothing is committed")
		s.commitAll(kafka.Follows)
		s.expectAwait(answered, kafka.Offsets{0: 0, 1: 0, 2: 0})
		s.applied <- errors.New("stopping")
		s.expectProblem(<-answered, http.StatusServiceUnavailable, "in Kafka, but the wait for them ended: stopping")
		equal(t, "the number of records", 2, len(s.records(kafka.Follows)))
	})
}

func TestACommitFromALogThatKafkaHasLostIsNotBelieved(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		for partition := range int32(partitions) {
			s.commit(prefix+kafka.Follows, partition, 1000)
		}
		answered := s.sendInBackground("POST /v1/follows?wait=true", annFollowsBob)
		s.expectNoProgress(answered, "the commit is beyond the end of the log")

		s.commitAll(kafka.Follows)
		s.applyBothRounds(answered)
		equal(t, "the status", http.StatusOK, (<-answered).Status)
	})
}

func TestSyncWaitsForAllThatWasInEachInputWhenItStarted(t *testing.T) {
	topics := []string{"dc2.posts"}
	for _, topic := range kafka.FeedInputs {
		topics = append(topics, prefix+topic)
	}
	for _, behind := range topics {
		withServer(t, func(t *testing.T, s *testServer) {
			s.must(s.broker.CreateTopic("dc2.posts", partitions, nil))
			s.roster.Describe(func(self *membership.Node) { self.Inputs = []string{"*.posts"} })
			s.produce(prefix+kafka.Heartbeats, 0) // No feed is made from this.
			for _, topic := range topics {
				s.produce(topic, 2)
				if topic != behind {
					s.commit(topic, 2, 1)
				}
			}
			answered := s.sendInBackground("POST /v1/sync", "")
			s.expectNoProgress(answered, behind+" is not committed")

			s.produce(behind, 2) // This came too late to count.
			s.commit(behind, 2, 1)
			s.applyBothRounds(answered)
			equal(t, "the answer", answer{Status: http.StatusOK, Synced: true}, <-answered)
		})
	}
}
