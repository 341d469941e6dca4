package embedded

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/testbed"
)

const day = 24 * time.Hour

// A testBroker is a folder, and the broker that runs on it. Its topics have one partition.
type testBroker struct {
	t        *testing.T
	dir      string
	troubles *trouble.Board
	// free, if not nil, stands in for the disk's free space.
	free func() (int64, error)

	broker *Broker
	bare   *kfake.Cluster
	addr   string
	client *kgo.Client
	admin  *kadm.Client
}

// newTestBroker returns a testBroker whose broker has not been started.
func newTestBroker(t *testing.T) *testBroker {
	b := &testBroker{t: t, dir: t.TempDir()}
	t.Cleanup(b.stop)
	return b
}

func startTestBroker(t *testing.T) *testBroker {
	b := newTestBroker(t)
	b.start()
	return b
}

func (b *testBroker) listen() net.Listener {
	listener, err := new(net.ListenConfig).Listen(b.t.Context(), "tcp", "127.0.0.1:0")
	must(b.t, err)
	b.addr = listener.Addr().String()
	return listener
}

func (b *testBroker) log() *slog.Logger {
	return slog.New(slog.NewTextHandler(b.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func (b *testBroker) try() (err error) {
	log := b.log()
	b.troubles = trouble.NewBoard(log, time.Now, nil)
	space := newDiskSpace(folder(b.dir), 0)
	if b.free != nil {
		space.free = b.free
	}
	config := Config{Dir: b.dir, Listener: b.listen(), Essential: []string{"essential"}, Log: log, Troubles: b.troubles}
	b.broker, err = start(config, space)
	return err
}

func (b *testBroker) start() {
	b.t.Helper()
	must(b.t, b.try())
	b.connect()
}

// startBare runs kfake with no guards, as earlier releases did.
func (b *testBroker) startBare() {
	b.t.Helper()
	listener := b.listen()
	var err error
	b.bare, err = kfake.NewCluster(kfake.NumBrokers(1), kfake.DataDir(filepath.Join(b.dir, "log")),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return listener, nil }))
	must(b.t, err)
	b.connect()
}

func (b *testBroker) connect() {
	b.client = b.newClient()
	b.admin = kadm.NewClient(b.client)
}

func (b *testBroker) newClient(options ...kgo.Opt) *kgo.Client {
	client, err := kgo.NewClient(append([]kgo.Opt{
		kgo.SeedBrokers(b.addr),
		kgo.DisableClientMetrics(),
		kgo.ProducerLinger(0),
		kgo.ProducerBatchCompression(kgo.NoCompression()), // So that a search of the files finds a value.
		kgo.MetadataMinAge(10 * time.Millisecond),
		kgo.RetryBackoffFn(func(int) time.Duration { return 10 * time.Millisecond }),
	}, options...)...)
	must(b.t, err)
	b.t.Cleanup(client.Close)
	return client
}

func (b *testBroker) stop() {
	if b.client != nil {
		b.client.Close()
	}
	if b.broker != nil {
		b.broker.Close()
	}
	if b.bare != nil {
		b.bare.Close()
	}
	b.broker = nil
	b.bare = nil
}

// crash stops the broker, and leaves the folder as it was while the broker ran.
func (b *testBroker) crash() {
	b.t.Helper()
	running := b.t.TempDir()
	must(b.t, os.CopyFS(filepath.Join(running, "log"), os.DirFS(filepath.Join(b.dir, "log"))))
	b.stop()
	must(b.t, os.RemoveAll(filepath.Join(b.dir, "log")))
	must(b.t, os.CopyFS(b.dir, os.DirFS(running)))
}

// eachEnding runs a test with a clean stop, and again with a crash.
func eachEnding(t *testing.T, test func(b *testBroker, end func())) {
	t.Run("stop", func(t *testing.T) {
		b := newTestBroker(t)
		test(b, b.stop)
	})
	t.Run("crash", func(t *testing.T) {
		b := newTestBroker(t)
		test(b, b.crash)
	})
}

func (b *testBroker) clean(now time.Time) {
	b.t.Helper()
	must(b.t, b.broker.clean(b.t.Context(), now))
}

// create makes a topic. Each setting is NAME=VALUE.
func (b *testBroker) create(topic string, settings ...string) {
	b.t.Helper()
	must(b.t, b.tryCreate(topic, 1, settings...))
}

func (b *testBroker) tryCreate(topic string, partitions int32, settings ...string) error {
	configs := make(map[string]*string)
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		configs[name] = &value
	}
	_, err := b.admin.CreateTopic(b.t.Context(), partitions, 1, configs, topic)
	return err
}

// parseRecord takes KEY=VALUE, or KEY alone for a tombstone.
func parseRecord(topic, text string, at time.Time) *kgo.Record {
	key, value, hasValue := strings.Cut(text, "=")
	r := &kgo.Record{Topic: topic, Key: []byte(key), Timestamp: at}
	if hasValue {
		r.Value = []byte(value)
	}
	return r
}

// write gives each record a batch of its own.
func (b *testBroker) write(topic string, records ...string) {
	b.t.Helper()
	b.writeAt(time.Now(), topic, records...)
}

func (b *testBroker) writeAt(at time.Time, topic string, records ...string) {
	b.t.Helper()
	for _, text := range records {
		must(b.t, b.client.ProduceSync(b.t.Context(), parseRecord(topic, text, at)).FirstErr())
	}
}

// produce sends one batch once, and returns the broker's answer.
func (b *testBroker) produce(topic string, batch []byte) error {
	b.t.Helper()
	request := kmsg.NewPtrProduceRequest()
	request.Acks = -1
	request.Topics = []kmsg.ProduceRequestTopic{{
		Topic:      topic,
		TopicID:    b.topicID(topic),
		Partitions: []kmsg.ProduceRequestTopicPartition{{Records: batch}},
	}}
	response, err := request.RequestWith(b.t.Context(), b.client.Broker(0))
	if err != nil {
		return err
	}
	return kerr.ErrorForCode(response.Topics[0].Partitions[0].ErrorCode)
}

// oneRecord returns the header and the record of a batch with the key k, as a producer without an id sends it.
func oneRecord(value string) kmsg.RecordBatch {
	r := kmsg.Record{Key: []byte("k"), Value: []byte(value)}
	r.Length = int32(len(r.AppendTo(nil)) - 1)
	now := time.Now().UnixMilli()
	return kmsg.RecordBatch{
		FirstTimestamp: now,
		MaxTimestamp:   now,
		ProducerID:     -1,
		ProducerEpoch:  -1,
		NumRecords:     1,
		Records:        r.AppendTo(nil),
	}
}

func (b *testBroker) topicID(topic string) [16]byte {
	b.t.Helper()
	var id [16]byte
	eventually(b.t, func() error {
		request := kmsg.NewPtrMetadataRequest()
		request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
		response, err := request.RequestWith(b.t.Context(), b.client)
		if err == nil {
			id = response.Topics[0].TopicID
		}
		return err
	})
	return id
}

// fetch returns one answer to a fetch of committed records.
func (b *testBroker) fetch(topic string, offset int64) *kmsg.FetchResponseTopicPartition {
	b.t.Helper()
	partition := kmsg.NewFetchRequestTopicPartition()
	partition.FetchOffset = offset
	partition.PartitionMaxBytes = 1 << 30
	request := kmsg.NewPtrFetchRequest()
	request.IsolationLevel = 1
	request.Topics = []kmsg.FetchRequestTopic{
		{Topic: topic, TopicID: b.topicID(topic), Partitions: []kmsg.FetchRequestTopicPartition{partition}},
	}
	var response *kmsg.FetchResponse
	eventually(b.t, func() (err error) { // The broker may have closed the connection since it was last used.
		response, err = request.RequestWith(b.t.Context(), b.client.Broker(0))
		return err
	})
	return &response.Topics[0].Partitions[0]
}

func (b *testBroker) bounds(topic string) [2]int64 {
	b.t.Helper()
	fetched := b.fetch(topic, -1)
	return [2]int64{fetched.LogStartOffset, fetched.HighWatermark}
}

// records returns all that a consumer of committed records reads, which must take it to the end.
func (b *testBroker) records(topic string) (records []*kgo.Record) {
	b.t.Helper()
	bounds := b.bounds(topic)
	for offset := bounds[0]; offset < bounds[1]; {
		options := kgo.ProcessFetchPartitionOpts{Offset: offset, IsolationLevel: kgo.ReadCommitted()}
		fetched, next := kgo.ProcessFetchPartition(options, b.fetch(topic, offset), kgo.DefaultDecompressor(), nil)
		must(b.t, fetched.Err)
		if next <= offset {
			b.t.Fatalf("%s ends at %d, and a consumer is stuck at %d", topic, bounds[1], offset)
		}
		records = append(records, fetched.Records...)
		offset = next
	}
	return records
}

// read returns the records as OFFSET:KEY=VALUE.
func (b *testBroker) read(topic string) (texts []string) {
	b.t.Helper()
	for _, r := range b.records(topic) {
		text := fmt.Sprintf("%d:%s", r.Offset, r.Key)
		if r.Value != nil {
			text += "=" + string(r.Value)
		}
		texts = append(texts, text)
	}
	return texts
}

func (b *testBroker) expect(topic string, want ...string) {
	b.t.Helper()
	equal(b.t, want, b.read(topic))
}

// commit sets a group's offset in the topic t.
func (b *testBroker) commit(offset int64) error {
	var offsets kadm.Offsets
	offsets.AddOffset("t", 0, offset, -1)
	return b.admin.CommitAllOffsets(b.t.Context(), "group", offsets)
}

func (b *testBroker) committed() int64 {
	b.t.Helper()
	offsets, err := b.admin.FetchOffsets(b.t.Context(), "group")
	must(b.t, err)
	return offsets["t"][0].At
}

func (b *testBroker) deleteRecords(topic string, before int64) error {
	var offsets kadm.Offsets
	offsets.AddOffset(topic, 0, before, -1)
	deleted, err := b.admin.DeleteRecords(b.t.Context(), offsets)
	if err != nil {
		return err
	}
	return deleted.Error()
}

// file returns the path of a file of the topic t.
func (b *testBroker) file(name string) string {
	return filepath.Join(b.dir, "log", "partitions", "t-0", name)
}

// batches counts those of a topic.
func (b *testBroker) batches(topic string) (count int64) {
	b.t.Helper()
	p, err := folder(b.dir).partition(partitionID{topic: topic, number: 0})
	must(b.t, err)
	must(b.t, p.scanSegments(newScanner()))
	for _, s := range p.segments {
		count += s.batches
	}
	return count
}

// holds reports whether any file in the folder has a text.
func (b *testBroker) holds(text string) (found bool) {
	b.t.Helper()
	must(b.t, filepath.WalkDir(b.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || entry.Name() == "ballast" {
			return err
		}
		data, err := os.ReadFile(path)
		found = found || bytes.Contains(data, []byte(text))
		return err
	}))
	return found
}

func (b *testBroker) edit(path string, change func([]byte) []byte) {
	b.t.Helper()
	data, err := os.ReadFile(path)
	must(b.t, err)
	must(b.t, os.WriteFile(path, change(data), 0o600))
}

func (b *testBroker) awaitTrouble(cause string, raised bool) {
	b.t.Helper()
	eventually(b.t, func() error {
		if _, isRaised := b.troubles.Raised()[cause]; isRaised != raised {
			return fmt.Errorf("%s is raised: %t", cause, isRaised)
		}
		return nil
	})
}

// noise returns text that doesn't compress much.
func noise(seed uint64, size int) string {
	random := rand.New(rand.NewPCG(seed, 0))
	text := make([]byte, size)
	for i := range text {
		text[i] = 'A' + byte(random.IntN(58))
	}
	return string(text)
}

// digest stands for records that are too large to print.
func digest(records []*kgo.Record) map[string]uint32 {
	latest := make(map[string]uint32)
	for _, r := range records {
		latest[string(r.Key)] = crc32.ChecksumIEEE(r.Value)
	}
	return latest
}

func eventually(t *testing.T, check func() error) {
	t.Helper()
	must(t, testbed.Eventually(check))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateErrors()); diff != "" {
		t.Fatalf("(-want +got)\n%s", diff)
	}
}
