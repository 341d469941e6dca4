package membership

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/tideline-feed/tideline/internal/kafka"
)

var quiet = slog.New(slog.DiscardHandler)

// A testCluster is a Kafka on an in-memory network, with fake time.
type testCluster struct {
	t       *testing.T
	network kfake.VirtualNetwork
	broker  *kfake.Cluster
}

func withCluster(t *testing.T, test func(*testing.T, *testCluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &testCluster{t: t}
		broker, err := kfake.NewCluster(
			kfake.NumBrokers(1),
			kfake.Ports(9092),
			kfake.ListenFn(c.network.Listen),
			kfake.SeedTopics(1, kafka.Nodes),
		)
		c.must(err)
		c.broker = broker
		t.Cleanup(broker.Close)
		test(t, c)
	})
}

func (c *testCluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// pass lets fake time pass, and returns once everything that was due has happened.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// A link is one node's way to Kafka, which a test can cut.
type link struct {
	network *kfake.VirtualNetwork

	mu          sync.Mutex
	isCut       bool
	connections []net.Conn
}

func (l *link) dial(ctx context.Context, network, address string) (net.Conn, error) {
	connection, err := l.network.DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isCut {
		connection.Close()
		return nil, &net.OpError{Op: "dial", Net: network, Err: errors.New("the link is cut")}
	}
	l.connections = append(l.connections, connection)
	return connection, nil
}

func (l *link) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isCut = true
	for _, connection := range l.connections {
		connection.Close()
	}
	l.connections = nil
}

func (l *link) mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isCut = false
}

// A testNode is a running roster.
type testNode struct {
	t      *testing.T
	roster *Roster
	link   *link
	stop   func()
}

// start returns once the node has announced itself, and has heard any answers.
func (c *testCluster) start(self Node) *testNode {
	n := &testNode{t: c.t, link: &link{network: &c.network}}
	ctx, cancel := context.WithCancel(c.t.Context())
	cluster, err := kafka.Connect(ctx, kafka.Config{Brokers: c.broker.ListenAddrs(), Dial: n.link.dial, Log: quiet})
	c.must(err)
	self.Started = time.Now()
	n.roster, err = Join(ctx, cluster, self, quiet)
	c.must(err)

	ended := make(chan error)
	go func() { ended <- n.roster.Run(ctx) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			c.t.Errorf("%s ended with %v", self.Name, err)
		}
		n.roster.Close()
		cluster.Close()
	})
	c.t.Cleanup(n.stop)
	pass(Heartbeat / 10)
	return n
}

// crash stops the node before it can say goodbye.
func (n *testNode) crash() {
	n.link.cut()
	n.stop()
}

// view returns the nodes that this one knows, as in "a b(silent) c(leaving)".
func (n *testNode) view() string {
	var names []string
	for _, node := range n.roster.Nodes() {
		name := node.Name
		if node.Leaving {
			name += "(leaving)"
		}
		if node.Silent {
			name += "(silent)"
		}
		names = append(names, name)
	}
	return strings.Join(names, " ")
}

func (n *testNode) expectView(want string) {
	n.t.Helper()
	if got := n.view(); got != want {
		n.t.Errorf("%s sees %q, want %q", n.roster.Name(), got, want)
	}
}

func (n *testNode) awaitView(want string) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), time.Minute)
	defer cancel()
	if err := n.roster.Await(ctx, func() bool { return n.view() == want }); err != nil {
		n.t.Fatalf("%s still sees %q, want %q", n.roster.Name(), n.view(), want)
	}
}
