package realtime

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/sse"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// A hijackable is a response whose connection can be taken over.
type hijackable struct {
	http.ResponseWriter
	conn net.Conn
}

func (h hijackable) Hijack() (net.Conn, *bufio.ReadWriter, error) { return h.conn, nil, nil }

// A nullConn has the file descriptor of the null device, so that the kernel's cost hides little of the frontend's.
type nullConn struct {
	net.Conn
	file *os.File
}

func (c *nullConn) SyscallConn() (syscall.RawConn, error) { return c.file.SyscallConn() }

// A deliveryPath is a frontend from the frames that it gets to the system calls that it makes, on one goroutine.
type deliveryPath struct {
	tb       testing.TB
	frontend *Frontend
	encoder  *encoder
	conn     *nullConn
	round    round
	buffer   *transport.Buffer
}

const benchmarkPartitions = 12

func newDeliveryPath(tb testing.TB) *deliveryPath {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	must(tb, err)
	tb.Cleanup(func() { null.Close() })
	config := Config{Events: &keyed.Writer{Partitions: benchmarkPartitions}, MaxConnections: 1 << 20}
	frontend := newDetachedFrontend(config)
	frontend.queue.stop() // Then no round waits for work.
	return &deliveryPath{
		tb:       tb,
		frontend: frontend,
		encoder:  &encoder{protocol: sse.Protocol{}},
		conn:     &nullConn{file: null},
		buffer:   transport.NewBuffer(),
	}
}

// connect opens streams of Server-sent events on the topic a.
func (p *deliveryPath) connect(streams int) {
	for range streams {
		r := httptest.NewRequestWithContext(p.tb.Context(), http.MethodGet, "/v1/stream?topic=a", nil)
		request, err := parseStreamRequest(r)
		must(p.tb, err)
		c := request.newConnection(p.encoder)
		must(p.tb, p.frontend.registry.admit(c, request.topics))
		opener := p.frontend.opener
		greeting := opener.greet(c, resumption{}, nil, opener.startQueueing(c))
		w := hijackable{ResponseWriter: httptest.NewRecorder(), conn: p.conn}
		conn, err := p.encoder.protocol.Accept(w, r, greeting[0])
		must(p.tb, err)
		p.frontend.registry.open(c, conn, greeting)
	}
	p.writeAll()
}

func (p *deliveryPath) writeAll() {
	for {
		p.frontend.queue.nextRound(&p.round, time.Now)
		if len(p.round.batches) == 0 {
			return
		}
		p.frontend.writers.writeRound(&p.round, p.buffer)
	}
}

// deliverer returns a function that takes a frame of some events to all streams.
func (p *deliveryPath) deliverer(events int) func() {
	event := liveproto.Event{Topic: "a", Data: `{"likes":12,"title":"The tide is high"}`}
	frame := liveproto.Frame{Position: 1 << 30}
	for range events {
		frame.Events = append(frame.Events, liveproto.Placed{Position: 1 << 29, Item: string(event.Append(nil))})
	}
	partition := keyed.Partition(event.Topic, benchmarkPartitions)
	return func() {
		p.frontend.listeners.receive(partition, frame)
		p.writeAll()
	}
}

func TestADeliveryAllocatesNothingAndAnIdleSocketHasNoGoroutine(t *testing.T) {
	const streams = 1000
	path := newDeliveryPath(t)
	before := runtime.NumGoroutine()
	path.connect(streams)
	if added := runtime.NumGoroutine() - before; added > streams/10 {
		t.Errorf("%d streams have %d goroutines", streams, added)
	}
	if allocations := testing.AllocsPerRun(5, path.deliverer(1)); allocations > streams/10 {
		t.Errorf("%d deliveries take %v allocations", streams, allocations)
	}
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// An operation is one frame, with a burst of events that all subscribers get.
func BenchmarkDelivery(b *testing.B) {
	for _, load := range []struct{ subscribers, burst int }{
		{subscribers: 1, burst: 1},
		{subscribers: 10_000, burst: 1},
		{subscribers: 10_000, burst: 16},
	} {
		b.Run(fmt.Sprintf("subscribers=%d/burst=%d", load.subscribers, load.burst), func(b *testing.B) {
			path := newDeliveryPath(b)
			path.connect(load.subscribers)
			deliver := path.deliverer(load.burst)
			deliver()
			written := path.frontend.writers.messages
			written.Store(0)
			b.ReportAllocs()
			start := cpuTime(b)
			for b.Loop() {
				deliver()
			}
			b.ReportMetric(float64(cpuTime(b)-start)/float64(written.Load()), "cpu-ns/delivery")
		})
	}
}

func liveHeapBytes() float64 {
	// What a pool holds survives one collection.
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// It leaves out what the package net and the kernel hold for a socket.
func BenchmarkIdleConnection(b *testing.B) {
	const streams = 10_000
	for b.Loop() {
		path := newDeliveryPath(b)
		before := liveHeapBytes()
		path.connect(streams)
		b.ReportMetric((liveHeapBytes()-before)/streams, "B/connection")
		runtime.KeepAlive(path)
	}
}
