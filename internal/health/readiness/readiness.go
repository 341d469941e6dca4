// Package readiness answers GET /readyz, from a check for each role of the process.
//
// With ?role=, the answer is that of the named roles' checks and nothing else. Without, it is that of all checks,
// except that a node which serves feeds stays ready through an outage of Kafka that all nodes share.
package readiness

import (
	"context"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// Config says what a node runs, and how it can tell that Kafka is away.
type Config struct {
	// Roles are the node's own, and AllRoles those that there are.
	Roles    []string
	AllRoles []string
	// ServesFeeds is set on a node that is of use without Kafka.
	ServesFeeds bool
	// Beats counts the node's heartbeats that have come back from Kafka. There is one each second.
	Beats func() int64
	// CutOff reports whether another node has had the use of Kafka while this one has not.
	CutOff func(context.Context) bool
	Now    func() time.Time
	Log    *slog.Logger
}

// Checks are those of one node's roles. Requests read them, and the goroutine of [Checks.Run] tracks outages.
type Checks struct {
	config Config
	// checks is complete before either starts.
	checks []*check

	// mu guards the fields below, and each check's passed. It is not held while a check runs or a node is asked.
	mu       sync.Mutex
	stopping bool
	outage   outage
}

type check struct {
	role  string
	ready func() error
	// passed is when it was last seen to pass.
	passed time.Time
}

// New returns a node's checks, of which there are none yet.
func New(config Config) *Checks { return &Checks{config: config} }

// Add adds a check that passes while a role can serve. All are added before the first request and [Checks.Run].
func (c *Checks) Add(role string, ready func() error) {
	c.checks = append(c.checks, &check{role: role, ready: ready})
}

// Stop says that the node has been told to stop.
func (c *Checks) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopping = true
}

// Register adds the route.
func (c *Checks) Register(mux *api.Mux) { mux.Handle("GET /readyz", c.answer) }

type report struct {
	Status string `json:"status"`
	// AwaitingKafka has, by role, the failures that are put down to Kafka's outage.
	AwaitingKafka map[string]string `json:"awaiting_kafka,omitempty"`
}

func (c *Checks) answer(w http.ResponseWriter, r *http.Request) error {
	var roles []string
	for _, list := range r.URL.Query()["role"] {
		roles = append(roles, strings.Split(list, ",")...)
	}
	if len(roles) > 0 {
		if err := c.checkRoles(roles); err != nil {
			return err
		}
		api.WriteJSON(w, http.StatusOK, report{Status: "ok"})
		return nil
	}
	excused, err := c.checkNode()
	if err != nil {
		return err
	}
	api.WriteJSON(w, http.StatusOK, report{Status: "ok", AwaitingKafka: excused})
	return nil
}

func notReady(format string, args ...any) error {
	return api.NewProblem(http.StatusServiceUnavailable, format, args...)
}

// checkRoles runs the checks of some roles, and excuses no failure.
func (c *Checks) checkRoles(roles []string) error {
	for _, role := range roles {
		if !slices.Contains(c.config.AllRoles, role) {
			known := strings.Join(c.config.AllRoles, ", ")
			return validate.Refuse("role", "there is no role %.40q; the roles are %s", role, known)
		}
		if !slices.Contains(c.config.Roles, role) {
			return notReady("this node does not run the role %s", role)
		}
	}
	// While one role hands its work over, the others must not draw new requests to a node that is about to go.
	if c.isStopping() {
		return notReady("this node is stopping")
	}
	for _, check := range c.checks {
		if !slices.Contains(roles, check.role) {
			continue
		}
		if err := check.ready(); err != nil {
			return notReady("%s: %v", check.role, err)
		}
	}
	return nil
}

// checkNode runs all checks, and returns by role the failures that an outage excuses.
func (c *Checks) checkNode() (excused map[string]string, _ error) {
	excused = make(map[string]string)
	for _, check := range c.checks {
		err := check.ready()
		if err == nil {
			continue
		}
		if !c.excuses(check) {
			return nil, notReady("%s: %v", check.role, err)
		}
		excused[check.role] = err.Error()
	}
	return excused, nil
}

func (c *Checks) isStopping() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stopping
}
