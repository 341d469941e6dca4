package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/api/write"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/cluster/routing"
	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/health/readiness"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// unreachableAfter is how long a client may acknowledge nothing. With a stream's keep-alive before it and presence's
// timeout after it, a member whose network has vanished is offline in about a minute.
const unreachableAfter = 20 * time.Second

// A node is the roles that one process runs, and what they share. The steps of [node.start] fill it in, one after
// another, and nothing changes it once the tasks run.
type node struct {
	settings *Settings
	host     Host
	budget   budget
	log      *slog.Logger
	metrics  *prometheus.Registry
	troubles *trouble.Board

	// These are there before any role starts.
	name      string
	address   *net.TCPAddr
	url       string
	tls       *tlsconfig.TLS
	mux       *api.Mux
	peers     *http.Client
	readiness *readiness.Checks

	// These come from the steps in roles.go.
	cluster *kafka.Cluster
	roster  *membership.Roster
	catalog *catalog.Catalog
	decoder *schemaregistry.Decoder
	watches *catalog.Collection[viewertrace.Watch]
	journal *viewertrace.Journal
	tracker *tracking.Tracker
	router  *routing.Router
	writer  *write.Writer
	// replica and operations are nil without the role indexer.
	replica    routing.Replica
	operations admin.Operations

	tasks  []func(context.Context) error
	drains []func(context.Context)
	stops  []func() error
}

func newNode(settings *Settings, host Host) *node {
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return &node{
		settings: settings,
		host:     host,
		budget:   newBudget(settings),
		log:      host.Log,
		metrics:  metrics,
		troubles: trouble.NewBoard(host.Log, time.Now, metrics),
	}
}

// addTask adds what runs beside the other tasks once the node has started. If one fails, the node stops.
func (n *node) addTask(task func(context.Context) error) { n.tasks = append(n.tasks, task) }

// onDrain adds what hands work over when the node is told to stop. The drains run side by side, while the tasks go on.
func (n *node) onDrain(drain func(context.Context)) { n.drains = append(n.drains, drain) }

// onClose adds what runs once the tasks have ended, before all that was added earlier.
func (n *node) onClose(closer func() error) { n.stops = append(n.stops, closer) }

// onStop is [node.onClose] for what can't fail.
func (n *node) onStop(stop func()) {
	n.onClose(func() error {
		stop()
		return nil
	})
}

func (n *node) logOf(role string) *slog.Logger { return n.log.With("role", role) }

func (n *node) start(ctx context.Context) error {
	n.host.LimitHeap(n.budget.heap, n.settings.has(roleIndexer))
	if err := n.startSecurity(ctx); err != nil {
		return err
	}
	if err := n.takeDataFolder(); err != nil {
		return err
	}
	// The port is taken first, so that a clash shows before the slow steps.
	if err := n.startHTTP(ctx); err != nil {
		return err
	}
	return n.startRoles(ctx)
}

func (n *node) takeDataFolder() error {
	unlock, err := n.host.Lock(n.settings.data)
	if err != nil {
		return err
	}
	n.onClose(unlock)
	n.name = n.settings.name
	if n.name == "" {
		n.name, err = storedName(n.host.Disk, n.settings.data)
	}
	return err
}

func (n *node) startHTTP(ctx context.Context) error {
	listener, err := n.listen(ctx, "--listen", n.settings.listen)
	if err != nil {
		return err
	}
	n.address = listener.Addr().(*net.TCPAddr)
	n.url = n.urlOf(n.address.String())
	api.RegisterOperations(n.mux, n.metrics)
	n.startReadiness()
	listener = api.DropUnreachable(listener, unreachableAfter, n.log)
	n.addTask(func(ctx context.Context) error {
		return api.Serve(ctx, listener, n.tls.Server(), n.settings.security.requestTimeout, n.mux, n.log)
	})
	return nil
}

func (n *node) listen(ctx context.Context, flag, address string) (net.Listener, error) {
	listener, err := n.host.Listen(ctx, address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is in use; stop what listens there, or choose another %s", address, flag)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	n.onStop(func() { _ = listener.Close() }) // Whoever serves on it may have closed it already.
	return listener, nil
}

func (n *node) startReadiness() {
	n.readiness = readiness.New(readiness.Config{
		Roles:       n.settings.roles,
		AllRoles:    n.settings.roleNames(),
		ServesFeeds: n.settings.has(roleBroker),
		// The roster is made later, and these are first called once the tasks run.
		Beats:  func() int64 { return n.roster.Beats() },
		CutOff: func(ctx context.Context) bool { return readiness.CutOff(ctx, n.peers, n.name, n.roster.Nodes()) },
		Now:    time.Now,
		Log:    n.log,
	})
	n.readiness.Register(n.mux)
	n.addTask(n.readiness.Run)
}

// advertisedURL returns the URL at which other nodes reach this one.
func (n *node) advertisedURL(ctx context.Context) (string, error) {
	if n.settings.advertise != "" || !n.address.IP.IsUnspecified() {
		return cmp.Or(n.settings.advertise, n.url), nil
	}
	// The address from which we reach Kafka is one that its other clients are likely to reach.
	// UDP sends nothing to find it.
	path, err := new(net.Dialer).DialContext(ctx, "udp", n.settings.kafka.Cluster.Brokers[0])
	if err != nil {
		return "", fmt.Errorf("can't tell this node's address (%w); pass --advertise", err)
	}
	defer path.Close()
	reachable := net.TCPAddr{IP: path.LocalAddr().(*net.UDPAddr).IP, Port: n.address.Port}
	return n.urlOf(reachable.String()), nil
}

// urlOf returns the URL of this node at an address.
func (n *node) urlOf(address string) string {
	if n.tls.Server() != nil {
		return "https://" + address
	}
	return "http://" + address
}

// run gives the tasks a context of their own, since they must go on while the node drains.
func (n *node) run(ctx context.Context) error {
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	tasks, running := errgroup.WithContext(running)
	for _, task := range n.tasks {
		tasks.Go(func() error { return task(running) })
	}
	select {
	case <-running.Done():
	case <-ctx.Done():
		n.log.Info("stopping")
		n.readiness.Stop()
		if !errors.Is(context.Cause(ctx), ErrInterrupted) {
			n.drain(running)
		}
	}
	stop()
	return tasks.Wait()
}

func (n *node) drain(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, n.settings.drainTimeout)
	defer cancel()
	n.roster.Describe(func(self *membership.Node) { self.Leaving = true })
	var drains sync.WaitGroup
	for _, drain := range n.drains {
		drains.Go(func() { drain(ctx) })
	}
	drains.Wait()
}

func (n *node) stop() (err error) {
	for _, stop := range slices.Backward(n.stops) {
		err = errors.Join(err, stop())
	}
	return err
}
