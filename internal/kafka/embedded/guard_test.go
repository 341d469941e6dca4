package embedded

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// commitOnce returns the broker's first answer to a commit in the topic t.
func commitOnce(b *testBroker, offset int64) error {
	b.t.Helper()
	request := kmsg.NewPtrOffsetCommitRequest()
	request.Group = "group"
	request.Topics = []kmsg.OffsetCommitRequestTopic{{
		Topic:      "t",
		TopicID:    b.topicID("t"),
		Partitions: []kmsg.OffsetCommitRequestTopicPartition{{Offset: offset}},
	}}
	response, err := request.RequestWith(b.t.Context(), b.client.Broker(0))
	if err != nil {
		return err
	}
	return kerr.ErrorForCode(response.Topics[0].Partitions[0].ErrorCode)
}

func TestTheBrokerGivesWayInStepsAsTheDiskFills(t *testing.T) {
	var free atomic.Int64
	free.Store(1 << 30)
	b := newTestBroker(t)
	b.free = func() (int64, error) { return free.Load(), nil }
	b.start()
	b.create("t")
	b.create("essential")
	b.write("t", "a=1")
	ballast := filepath.Join(b.dir, "ballast")
	eventually(t, func() error { return syncPath(ballast) })

	free.Store(minReserveBytes - 1)
	equal[error](t, kerr.KafkaStorageError, b.produce("t", encode(oneRecord("refused"))))
	b.write("essential", "a=1")
	must(t, commitOnce(b, 1))
	b.awaitTrouble(kafka.TroubleDiskFull, true)

	free.Store(floorBytes - 1)
	equal[error](t, kerr.KafkaStorageError, b.produce("essential", encode(oneRecord("refused"))))
	equal[error](t, kerr.CoordinatorNotAvailable, commitOnce(b, 0))
	b.expect("t", "0:a=1")
	eventually(t, func() error {
		if _, err := os.Stat(ballast); err == nil {
			return os.ErrExist
		}
		return nil
	})

	acknowledged := make(chan error)
	b.client.Produce(t.Context(), &kgo.Record{Topic: "t", Key: []byte("b"), Value: []byte("2")},
		func(_ *kgo.Record, err error) { acknowledged <- err })
	free.Store(1 << 30)
	must(t, <-acknowledged)
	b.awaitTrouble(kafka.TroubleDiskFull, false)
	b.expect("t", "0:a=1", "1:b=2")
	equal(t, 1, b.committed())
}

func TestABatchThatWasNotStoredIsNotTakenForARepeat(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	must(t, os.MkdirAll(b.file("0.idx"), 0o700)) // So the first write fails. The recovery clears it away.
	batch := oneRecord("once")
	batch.ProducerID = 7
	batch.ProducerEpoch = 0

	err := b.produce("t", encode(batch))
	if err == nil || !kerr.IsRetriable(err) && !kgo.IsRetryableBrokerErr(err) {
		t.Fatalf("got %v, want an error on which a client tries again", err)
	}
	eventually(t, func() error { return b.produce("t", encode(batch)) })
	b.expect("t", "0:k=once")
	b.awaitTrouble(troubleStorage, false)
}

func TestWhatCouldNotBeStoredIsNotAcknowledged(t *testing.T) {
	for obstacle, write := range map[string]func(*testBroker) error{
		"groups.log": func(b *testBroker) error { return commitOnce(b, 1) },
		"topics.json.tmp": func(b *testBroker) error {
			request := kmsg.NewPtrCreateTopicsRequest()
			request.Topics = []kmsg.CreateTopicsRequestTopic{{Topic: "new", NumPartitions: 1, ReplicationFactor: 1}}
			response, err := request.RequestWith(b.t.Context(), b.client.Broker(0))
			if err != nil {
				return err
			}
			return kerr.ErrorForCode(response.Topics[0].ErrorCode)
		},
	} {
		t.Run(obstacle, func(t *testing.T) {
			b := startTestBroker(t)
			b.create("t")
			b.write("t", "a=1")
			path := filepath.Join(b.dir, "log", obstacle)
			must(t, os.RemoveAll(path))
			must(t, os.Mkdir(path, 0o700))
			if write(b) == nil {
				t.Fatal("the write was acknowledged")
			}
			b.awaitTrouble(troubleStorage, true)

			must(t, os.RemoveAll(path))
			b.awaitTrouble(troubleStorage, false)
			b.write("t", "b=2")
			b.expect("t", "0:a=1", "1:b=2")
		})
	}
}

func TestBatchesThatWouldHarmTheLogAreRefused(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	b.write("t", "a=1")

	backwards := oneRecord("x")
	backwards.NumRecords = -1
	backwards.LastOffsetDelta = -2
	equal[error](t, kerr.InvalidRecord, b.produce("t", encode(backwards)))
	stamped := oneRecord("x")
	stamped.Attributes = appendTimeBit
	stamped.FirstTimestamp = 1
	equal[error](t, kerr.InvalidRecord, b.produce("t", encode(stamped)))

	b.write("t", "b=2")
	b.stop()
	b.start()
	b.expect("t", "0:a=1", "1:b=2")
}

func TestSettingsThatWouldHarmTheLogAreRefused(t *testing.T) {
	b := startTestBroker(t)
	equal[error](t, kerr.PolicyViolation, b.tryCreate(noise(1, 300), 1))
	equal[error](t, kerr.PolicyViolation, b.tryCreate("t", maxPartitions+1))
	equal[error](t, kerr.PolicyViolation, b.tryCreate("t", 1, "segment.bytes=0"))
	equal[error](t, kerr.PolicyViolation, b.tryCreate("t", 1, "retention.ms=7d"))

	b.create("t")
	notANumber := []kadm.AlterConfig{{Name: "retention.ms", Value: new("7d")}}
	altered, err := b.admin.AlterTopicConfigs(t.Context(), notANumber, "t")
	must(t, err)
	equal[error](t, kerr.PolicyViolation, altered[0].Err)
	altered, err = b.admin.AlterBrokerConfigsState(t.Context(), nil)
	must(t, err)
	equal[error](t, kerr.PolicyViolation, altered[0].Err)
}

func TestWhatIsNoRequestEndsOnlyItsConnection(t *testing.T) {
	b := startTestBroker(t)
	for _, sent := range []string{
		"GET / HTTP/1.1\r\n\r\n",
		"\x00\x00\x00\x0a" + "\x7f\xff" + "\x00\x00" + "\x00\x00\x00\x01" + "\xff\xff", // A kind from the future.
	} {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", b.addr)
		must(t, err)
		_, err = conn.Write([]byte(sent))
		must(t, err)
		_, err = conn.Read(make([]byte, 1))
		equal(t, io.EOF, err)
		must(t, conn.Close())
	}
	b.create("t")
}

// A faltering listener fails once.
type falteringListener struct {
	net.Listener
	failed atomic.Bool
}

func (l *falteringListener) Accept() (net.Conn, error) {
	if !l.failed.Swap(true) {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestTheBrokerListensOnAfterAnError(t *testing.T) {
	b := newTestBroker(t)
	var err error
	b.broker, err = Start(Config{Dir: b.dir, Listener: &falteringListener{Listener: b.listen()}, Log: b.log()})
	must(t, err)
	b.connect()
	b.create("t")
}

func TestAFetchIsBounded(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	record := "k=" + string(make([]byte, 900<<10))
	for range 12 {
		b.write("t", record)
	}
	if size := len(b.fetch("t", 0).RecordBatches); size > maxFetchBytes {
		t.Errorf("a fetch got %d bytes", size)
	}
	equal(t, 12, len(b.records("t")))
}
