package realtime

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// An EventSource reconnects to its first URL, which lacks the topics that were
// added since. So a connection's changes are published on a topic of its own,
// where the next frontend finds them by the token in the last event's id.

// save needs the lock.
func (f *Frontend) save(c *connection) {
	c.suffix = "." + c.token + plainSuffix
	f.unsaved, f.saves = append(f.unsaved, c), f.saves+1
	f.hurryLeases()
}

// saveChanges needs the lock. It returns how many saves are done once the batch is written.
func (f *Frontend) saveChanges(batch *keyed.Batch) int64 {
	done := make(map[*connection]bool)
	for _, c := range f.unsaved {
		if !done[c] {
			data, _ := validate.Marshal(c.changes) // Strings and booleans always marshal.
			e := liveproto.Event{Topic: liveproto.ConnectionPrefix + c.token, Data: string(data), Time: f.config.Now().UnixNano()}
			batch.Add(e.Topic, keyed.Origin{}, e.Append(nil))
			done[c] = true
		}
	}
	f.unsaved = nil
	return f.saves
}

// recall reads a client's last id, and applies the changes that it had made.
func (f *Frontend) recall(ctx context.Context, o *opening) error {
	if o.lastID == "" {
		return nil
	}
	from, token, ok := place{f.epoch, make([]int64, len(f.partitions))}.parse(o.lastID)
	o.lost = !ok
	if ok {
		o.from = from
	}
	if token == "" || !ok {
		return nil
	}
	topic := liveproto.ConnectionPrefix + token
	partition := keyed.Partition(topic, len(f.partitions))
	saved, err := f.history(ctx, []string{topic}, func(r *liveproto.Request) bool {
		r.Since = 1
		return true
	})
	if versions := saved[partition]; len(versions) > 0 {
		e, _ := liveproto.ReadEvent(versions[len(versions)-1].Item)
		err = json.Unmarshal([]byte(e.Data), &o.changes)
	} else if err == nil || errors.Is(err, liveproto.ErrGone) {
		o.from = place{}
		o.lost = true
		err = nil
	}
	// The id may be another member's, or from the time of a token that allowed more.
	maps.DeleteFunc(o.changes, func(topic string, _ bool) bool { return o.viewer.CheckHears("", topic) != nil })
	o.topics = slices.DeleteFunc(o.topics, func(topic string) bool {
		_, changed := o.changes[topic]
		return changed
	})
	for topic, added := range o.changes {
		if added && len(o.topics) < maxTopics {
			o.topics = append(o.topics, topic)
		}
	}
	return err
}

// maxChangedBytes keeps a connection's changes within a record.
const maxChangedBytes = 128 << 10

// change adds or removes a topic of a connection that is on this node.
func (f *Frontend) change(w http.ResponseWriter, r *http.Request, token string) (err error) {
	topic := strings.Clone(r.PathValue("topic"))
	add := r.Method == http.MethodPut
	if err := validate.CheckTopic("topic", topic); err != nil {
		return err
	}
	var c *connection
	f.locked(func() {
		c = f.connections[token]
		if c == nil || c.state <= replaying {
			err = errNoConnection
		} else if err = c.checkChange(auth.ViewerOf(r.Context()), topic); err == nil {
			err = f.applyChange(c, topic, add)
		}
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), joinTimeout)
	defer cancel()
	if err := f.awaitLive(ctx, c); err != nil {
		f.locked(func() { f.close(c, "failed") })
		problem, _ := errors.AsType[*api.Problem](err)
		return cmp.Or(problem, api.NewProblem(http.StatusServiceUnavailable, "no dispatcher confirmed the change, so the connection was closed: %v", err))
	}
	f.locked(func() { f.send(c, newMessage([]byte(": changed\n"), f.place)) }) // This gives the client an id with the token.
	w.WriteHeader(http.StatusNoContent)
	return nil
}

var errNoConnection = api.NewProblem(http.StatusNotFound, "there is no such connection; each reconnect has a new id, in its event connected")

// checkChange holds a connection to the token that opened it, whoever asks.
func (c *connection) checkChange(asking *auth.Viewer, topic string) error {
	if asking != nil && (c.viewer == nil || c.member != asking.Member) {
		return auth.Forbid("id", "id: the connection is not the viewer's own")
	}
	return c.viewer.CheckHears("topic", topic)
}

func (f *Frontend) applyChange(c *connection, topic string, add bool) error {
	i := c.find(topic)
	size := len(topic)
	if add == (i >= 0) {
		return nil
	}
	for changed := range c.changes {
		size += len(changed)
	}
	if add && (len(c.subscriptions) >= maxTopics || size > maxChangedBytes) {
		return api.NewProblem(http.StatusUnprocessableEntity, "a connection takes up to %d topics, and %d bytes of names added later", maxTopics, maxChangedBytes)
	}
	if c.changes == nil {
		c.changes = make(map[string]bool)
	}
	if _, undone := c.changes[topic]; undone {
		delete(c.changes, topic)
	} else {
		c.changes[topic] = add
	}
	if add {
		f.enter(c, topic)
	} else {
		f.leave(c, i)
	}
	f.save(c)
	return nil
}
