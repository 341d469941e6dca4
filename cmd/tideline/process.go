package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer"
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

// A process is the roles that one serve runs, and what they share.
type process struct {
	*settings
	log      *slog.Logger
	metrics  *prometheus.Registry
	troubles *trouble.Board
	budget   budget
	tls      *tlsconfig.TLS
	mux      *api.Mux
	cluster  *kafka.Cluster
	address  *net.TCPAddr
	url      string

	readiness *readiness.Checks

	roster  *membership.Roster
	catalog *catalog.Catalog
	decoder *schemaregistry.Decoder
	watches *catalog.Shelf[viewertrace.Watch]
	journal *viewertrace.Journal
	peers   *http.Client
	tracker *tracking.Tracker
	router  *routing.Router
	writer  *write.Writer
	// replica and operations are nil without the role indexer.
	replica    routing.Replica
	operations admin.Operations

	tasks  []func(context.Context) error // Run side by side until one fails.
	drains []func(context.Context)       // Run side by side when the process is told to stop, while the tasks go on.
	stops  []func() error                // Run last to first, once the tasks have ended.
}

// serve runs the roles until the context ends, and extra beside them if it is not nil.
func serve(ctx context.Context, s *settings, extra func(context.Context, *process) error) (err error) {
	if err := s.check(); err != nil {
		return err
	}
	p := &process{settings: s, log: s.logger(), metrics: prometheus.NewRegistry(), budget: newBudget(s)}
	p.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	p.troubles = trouble.NewBoard(p.log, time.Now, p.metrics)
	p.budget.apply()
	defer func() {
		for _, stop := range slices.Backward(p.stops) {
			err = errors.Join(err, stop())
		}
	}()
	if err := p.start(ctx); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	p.log.Info("serving", "url", p.url, "kafka", strings.Join(p.kafka.Brokers, ","), "roles", strings.Join(p.roles, ","),
		"node", p.name, "engine", indexer.Engine)

	if extra != nil {
		p.tasks = append(p.tasks, func(ctx context.Context) error { return extra(ctx, p) })
	}
	return p.run(ctx)
}

func (p *process) run(ctx context.Context) error {
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	group, running := errgroup.WithContext(running)
	for _, task := range p.tasks {
		group.Go(func() error { return task(running) })
	}
	select {
	case <-running.Done():
	case <-ctx.Done():
		p.log.Info("stopping")
		p.readiness.Stop()
		if !errors.Is(context.Cause(ctx), errInterrupted) {
			p.drain(running)
		}
	}
	stop()
	return group.Wait()
}

func (p *process) drain(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, p.drainTimeout)
	defer cancel()
	p.roster.Describe(func(self *membership.Node) { self.Leaving = true })
	var drains sync.WaitGroup
	for _, drain := range p.drains {
		drains.Go(func() { drain(ctx) })
	}
	drains.Wait()
}

// advertised returns the URL at which other nodes reach this one.
func (p *process) advertised(ctx context.Context) (string, error) {
	if p.advertise != "" || !p.address.IP.IsUnspecified() {
		return cmp.Or(p.advertise, p.url), nil
	}
	// The address from which we reach Kafka is one that its other clients are likely to reach. UDP sends nothing to find it.
	path, err := new(net.Dialer).DialContext(ctx, "udp", p.kafka.Brokers[0])
	if err != nil {
		return "", fmt.Errorf("can't tell this node's address (%w); pass --advertise", err)
	}
	defer path.Close()
	return p.urlOf(net.JoinHostPort(path.LocalAddr().(*net.UDPAddr).IP.String(), strconv.Itoa(p.address.Port))), nil
}

func (p *process) onStop(stop func()) {
	p.stops = append(p.stops, func() error {
		stop()
		return nil
	})
}

func (p *process) start(ctx context.Context) error {
	if err := p.startSecurity(ctx); err != nil {
		return err
	}
	unlock, err := lockData(p.data)
	if err != nil {
		return err
	}
	p.stops = append(p.stops, unlock)
	if p.name == "" {
		p.name, err = nodeName(p.data)
		if err != nil {
			return err
		}
	}
	// The port is taken first, so that a clash shows before the slow steps.
	listener, err := p.listenOn(ctx, "--listen", p.listen)
	if err != nil {
		return err
	}
	p.address, p.url = listener.Addr().(*net.TCPAddr), p.urlOf(listener.Addr().String())
	api.RegisterOperations(p.mux, p.metrics)
	p.startReadiness()
	listener = api.DropUnreachable(listener, unreachableAfter, p.log)
	p.tasks = append(p.tasks, func(ctx context.Context) error {
		return api.Serve(ctx, listener, p.tls.Server(), p.bodyTimeout, p.mux, p.log)
	})
	return p.startRoles(ctx)
}

func (p *process) listenOn(ctx context.Context, flag, address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // See api.DropUnreachable.
	listener, err := config.Listen(ctx, "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is in use; stop what listens there, or choose another %s", address, flag)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	p.onStop(func() { _ = listener.Close() }) // Whoever serves on it may have closed it already.
	return listener, nil
}

func (p *process) startReadiness() {
	p.readiness = readiness.New(readiness.Config{
		Roles:       p.roles,
		AllRoles:    allRoles,
		ServesFeeds: p.has(roleBroker),
		// The roster is made later, and these are first called once the tasks run.
		Beats:  func() int64 { return p.roster.Beats() },
		CutOff: func(ctx context.Context) bool { return readiness.CutOff(ctx, p.peers, p.name, p.roster.Nodes()) },
		Now:    time.Now,
		Log:    p.log,
	})
	p.readiness.Register(p.mux)
	p.tasks = append(p.tasks, p.readiness.Run)
}
