package realtime

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// maxChangedBytes keeps a connection's changes within a record.
const maxChangedBytes = 128 << 10

var errNoConnection = api.NewProblem(http.StatusNotFound,
	"there is no such connection; each reconnect has a new id, in its event connected")

// connectionID returns the id by which a client names its connection to any node.
func connectionID(node, token string) string { return node + "~" + token }

func splitConnectionID(id string) (node, token string) {
	node, token, _ = strings.Cut(id, "~")
	return node, token
}

// A changeRouter takes a request to change a connection's topics to the node that holds the connection.
type changeRouter struct {
	roster *membership.Roster
	peers  *http.Client
	// local is nil on a node with no frontend.
	local *topicChanger
}

func (router *changeRouter) serve(w http.ResponseWriter, r *http.Request) error {
	name, token := splitConnectionID(r.PathValue("id"))
	if name == router.roster.Name() {
		if router.local == nil {
			return errNoConnection
		}
		return router.local.serve(w, r, token)
	}
	node := router.roster.Find(name)
	if node == nil || node.Silent {
		return errNoConnection
	}
	return api.Forward(w, r, router.peers, node.URL)
}

// A topicChanger adds topics to this node's open connections, and removes them. Its only state is each connection's
// changes, which the frontend's lock guards.
type topicChanger struct {
	mu       *sync.Mutex
	order    *order
	registry *registry
	changes  *changeLog
	queue    *writeQueue
}

// serve answers once the change is live, and would outlive a reconnect.
func (t *topicChanger) serve(w http.ResponseWriter, r *http.Request, token string) error {
	name := strings.Clone(r.PathValue("topic"))
	if err := validate.CheckTopic("topic", name); err != nil {
		return err
	}
	add := r.Method == http.MethodPut
	c, err := t.change(token, auth.ViewerOf(r.Context()), name, add)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(r.Context(), joinTimeout)
	defer cancel()
	if err := t.registry.awaitLive(ctx, c); err != nil {
		t.registry.close(c, reasonFailed)
		if problem, ok := errors.AsType[*api.Problem](err); ok {
			return problem
		}
		return api.NewProblem(http.StatusServiceUnavailable,
			"no dispatcher confirmed the change, so the connection was closed: %v", err)
	}
	t.sendChanged(c)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// change adds or removes a topic, and returns the connection. The caller is nil unless a viewer asks.
func (t *topicChanger) change(token string, caller *auth.Viewer, name string, add bool) (*connection, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.registry.findOpenLocked(token)
	if c == nil {
		return nil, errNoConnection
	}
	if err := checkMayChange(c, caller, name); err != nil {
		return nil, err
	}

	index := c.findSubscriptionLocked(name)
	subscribed := index >= 0
	if add == subscribed {
		return c, nil
	}
	if add {
		if err := checkRoomLocked(c, name); err != nil {
			return nil, err
		}
		t.registry.subscribeLocked(c, name)
	} else {
		t.registry.unsubscribeLocked(c, index)
	}
	recordChangeLocked(c, name, add)
	t.changes.saveLocked(c)
	return c, nil
}

// sendChanged gives the client an id that ends with its token, in case no other message comes before it reconnects.
func (t *topicChanger) sendChanged(c *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queue.sendLocked(c, c.encoder.encode(transport.Message{Kind: transport.Changed, ID: t.order.place}))
}

// checkMayChange holds a connection to the credentials that opened it, whoever asks.
func checkMayChange(c *connection, caller *auth.Viewer, name string) error {
	if caller != nil {
		own := c.viewer != nil && c.member == caller.Member
		if !own {
			return auth.Forbid("id", "id: the connection is not the viewer's own")
		}
	}
	return c.viewer.CheckHears("topic", name)
}

// checkRoomLocked returns an error if a connection can't take another topic.
func checkRoomLocked(c *connection, name string) error {
	changedBytes := len(name)
	for changed := range c.changes {
		changedBytes += len(changed)
	}
	if len(c.subscriptions) >= maxTopics || changedBytes > maxChangedBytes {
		return api.NewProblem(http.StatusUnprocessableEntity,
			"a connection takes up to %d topics, and %d bytes of names added later", maxTopics, maxChangedBytes)
	}
	return nil
}

// recordChangeLocked notes a change. A topic's second change can only be the opposite of its first, so they cancel out.
func recordChangeLocked(c *connection, name string, added bool) {
	if _, changedBefore := c.changes[name]; changedBefore {
		delete(c.changes, name)
		return
	}
	if c.changes == nil {
		c.changes = make(map[string]bool)
	}
	c.changes[name] = added
}
