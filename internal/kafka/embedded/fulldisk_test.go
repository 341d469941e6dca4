//go:build fulldisk

package embedded

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// brokerOnSmallDisk returns a testBroker on a disk of 24 MiB, which is too small for ballast.
func brokerOnSmallDisk(t *testing.T) (*testBroker, *testbed.SmallDisk) {
	disk := testbed.NewSmallDisk(t, 24<<20)
	b := newTestBroker(t)
	b.dir = filepath.Join(disk.Dir, "kafka")
	return b, disk
}

// fillBut fills the disk but for some bytes.
func fillBut(t *testing.T, disk *testbed.SmallDisk, bytes int) {
	spare := filepath.Join(disk.Dir, "spare")
	must(t, os.WriteFile(spare, make([]byte, bytes), 0o600))
	disk.Fill()
	must(t, os.Remove(spare))
}

func TestFullDiskCleaningLosesNothing(t *testing.T) {
	b, disk := brokerOnSmallDisk(t)
	b.start()
	b.create("t", "cleanup.policy=compact", "segment.bytes=1000000")
	for i := range 100 { // 10 MB, with a record to drop in each segment.
		b.write("t", fmt.Sprintf("%d=%s", i, noise(uint64(i), 100_000)), fmt.Sprintf("edited=secret %d", i))
	}
	b.write("t", "edited=final")
	want := digest(b.records("t"))

	for _, room := range []int{0, floorBytes + 500_000} {
		fillBut(t, disk, room)
		if b.broker.Compact() == nil {
			t.Fatalf("a cleaning with room for %d bytes reported no failure", room)
		}
		equal(t, want, digest(b.records("t")))
		b.stop()
		b.start()
		equal(t, want, digest(b.records("t")))
		disk.Free()
	}

	fillBut(t, disk, 3<<20) // Room for a segment, and not for the topic.
	must(t, b.broker.Compact())
	equal(t, want, digest(b.records("t")))
	equal(t, false, b.holds("secret"))
}

func TestFullDiskRefusesRecordsUntilSomeExpire(t *testing.T) {
	b, _ := brokerOnSmallDisk(t)
	b.start()
	b.create("t", "segment.bytes=1000000")
	s := schedule{broker: b.broker}
	now := time.Now()
	s.check(t.Context(), now)
	large := oneRecord("")
	large.Records = make([]byte, 500_000)
	large.MaxTimestamp = now.Add(-7*day + time.Minute).UnixMilli()
	var stored int64
	for ; ; stored++ {
		if err := b.produce("t", encode(large)); err != nil {
			equal[error](t, kerr.KafkaStorageError, err)
			break
		}
	}
	b.awaitTrouble(kafka.TroubleDiskFull, true)
	equal(t, [2]int64{0, stored}, b.bounds("t"))

	s.check(t.Context(), now.Add(retryEvery))
	b.awaitTrouble(kafka.TroubleDiskFull, false)
	b.write("t", "a=1")
	b.expect("t", fmt.Sprintf("%d:a=1", stored))
}

// The disk can fill between the broker's look at it and the write. Here the broker never sees it coming.
func TestFullDiskWritesThatFailAreStoredOnceInTheEnd(t *testing.T) {
	b, disk := brokerOnSmallDisk(t)
	b.free = func() (int64, error) { return minReserveBytes, nil }
	b.start()
	b.create("t")
	fillBut(t, disk, 100_000)

	const count = 40
	producer := b.newClient(kgo.ProducerBatchMaxBytes(10_000))
	results := make(chan error, count)
	var want []string
	for i := range count {
		text := fmt.Sprintf("%d=%s", i, noise(uint64(i), 7000))
		want = append(want, fmt.Sprintf("%d:%s", i, text))
		producer.Produce(t.Context(), parseRecord("t", text, time.Now()), func(_ *kgo.Record, err error) {
			results <- err
		})
	}
	b.awaitTrouble(troubleStorage, true)
	acknowledged := len(results)
	if stored := len(b.records("t")); stored < acknowledged || stored == count {
		t.Fatalf("%d records are acknowledged, and %d stored", acknowledged, stored)
	}

	disk.Free()
	for range count {
		must(t, <-results)
	}
	b.stop()
	b.start()
	b.expect("t", want...)
	equal(t, nil, b.troubles.Raised())
}

func TestFullDiskLetsAConsumerJoinItsGroupAfterARestart(t *testing.T) {
	b, disk := brokerOnSmallDisk(t)
	b.start()
	b.create("t")
	b.write("t", "a=1", "b=2")
	disk.Fill()
	b.stop()
	b.start()

	consumer := b.newClient(kgo.ConsumerGroup("group"), kgo.ConsumeTopics("t"), kgo.DisableAutoCommit())
	fetches := consumer.PollFetches(t.Context())
	must(t, fetches.Err())
	equal(t, 2, fetches.NumRecords())
	consumer.Close()
	equal[error](t, kerr.CoordinatorNotAvailable, commitOnce(b, 2))

	disk.Free()
	must(t, b.commit(2))
	b.crash()
	b.start()
	equal(t, 2, b.committed())
}
