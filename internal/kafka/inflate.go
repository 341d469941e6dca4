package kafka

import (
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Kafka's limits on a fetch count compressed bytes, and the client inflates a whole response before anybody can
// poll it. Repetitive records shrink a thousandfold, so a response of 2 MB can take 2 GB.
//
// So each response has an allowance of inflated bytes. Once that is spent, the decompressor turns down the remaining
// batches. The client takes that for a response that was cut short, as Kafka's often are: it keeps the records so
// far, and asks for the rest again. The first batch always fits, so a consumer always moves.
//
// To turn batches down is not enough. They would cross the network again and again, and the partitions at the end
// of the response would starve, since the broker believes that it has served them. So the next fetch asks for only
// as many compressed bytes as will fit, going by the ratio of the last.

const (
	// defaultFetchBytes is Config.FetchBytes if that is not set.
	defaultFetchBytes = 32 << 20
	// lightShare divides that for the consumers of which a node has dozens, each with a partition or two.
	lightShare = 16
	// maxBatchBytes is the most that one batch may inflate to. A larger one can't be read.
	maxBatchBytes = 64 << 20
	// recordOverhead is the memory that a fetched record takes besides its bytes.
	recordOverhead = 200

	// The bounds on the compressed bytes that a fetch asks for.
	minFetchRequest     = 1 << 10
	maxFetchRequest     = 8 << 20
	maxPartitionRequest = 1 << 20
	// maxFetches is how many brokers a consumer fetches from at once.
	maxFetches = 8
)

// errAllowanceSpent wraps an error that Kafka calls retriable, so that the client keeps it from its poller.
var errAllowanceSpent = fmt.Errorf("the fetch has inflated all that it may: %w", kerr.ThrottlingQuotaExceeded)

// An inflater is one consumer's decompressor, and the hooks by which it follows that consumer's fetches.
type inflater struct {
	decompressor kgo.Decompressor
	limit        int64
	client       *kgo.Client

	// mu guards the fields below, since the client reads each broker's responses on a goroutine of its own.
	mu      sync.Mutex
	brokers map[int32]bool // Those that have answered a fetch, which share the limit.
	// allowance is how many more bytes may be inflated. The last batch can take it below zero.
	allowance int64
	// compressed and inflated are the sizes of what has been read of the latest response.
	compressed, inflated int64
}

var (
	_ kgo.HookNewClient      = (*inflater)(nil)
	_ kgo.HookBrokerRead     = (*inflater)(nil)
	_ kgo.HookFetchBatchRead = (*inflater)(nil)
)

func (f *inflater) OnNewClient(client *kgo.Client) { f.client = client }

// share returns the allowance of one response. The caller holds the lock.
func (f *inflater) share() int64 { return f.limit / int64(min(max(len(f.brokers), 1), maxFetches)) }

// OnBrokerRead grants a response its allowance. The client calls it before it decodes the response.
func (f *inflater) OnBrokerRead(broker kgo.BrokerMetadata, key int16, _ int, _, _ time.Duration, err error) {
	if key != kmsg.Fetch.Int16() || err != nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.brokers[broker.NodeID] = true
	f.allowance = min(max(f.allowance, 0)+f.share(), f.limit)
	f.compressed = 0
	f.inflated = 0
	f.client.UpdateFetchMaxBytes(maxFetchRequest, maxPartitionRequest)
}

func (f *inflater) Decompress(batch []byte, codec kgo.CompressionCodecType) ([]byte, error) {
	f.mu.Lock()
	spent := f.allowance <= 0
	f.mu.Unlock()
	if spent {
		return nil, errAllowanceSpent
	}
	return f.decompressor.Decompress(batch, codec)
}

// OnFetchBatchRead charges for a batch, compressed or not, and sizes the next fetch.
func (f *inflater) OnFetchBatchRead(_ kgo.BrokerMetadata, _ string, _ int32, batch kgo.FetchBatchMetrics) {
	if batch.NumRecords == 0 {
		return
	}
	size := int64(batch.UncompressedBytes + batch.NumRecords*recordOverhead)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.allowance -= size
	f.inflated += size
	f.compressed += int64(batch.CompressedBytes)
	// The ratio of a few small batches says little about the next response.
	if f.inflated >= f.share()/4 {
		fitting := f.share() * 7 / 8 * f.compressed / f.inflated
		f.client.UpdateFetchMaxBytes(int32(min(max(fitting, minFetchRequest), maxFetchRequest)), maxPartitionRequest)
	}
}
