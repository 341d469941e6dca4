package realtime

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// Changes to a stream's topics.
//
// A client can add and remove topics while its stream is open. But an EventSource reconnects to its first URL, which
// knows nothing of that, and may reach another frontend. A list of 1,000 topics does not fit in an event id.
//
// So the frontend publishes all of a connection's changes as one event, on a topic that is named after the connection's
// token and has no subscribers. From then on the connection's ids end with the token. The next frontend finds the
// latest such event in the dispatchers' history, applies it to the topics of the URL, and publishes it again under the
// token of the new connection.
//
// The events go out with the leases, and again with each renewal, so that they stay in the history for as long as the
// connection is open. Neither a change nor a reconnect is acknowledged before Kafka has the event.

// A changeLog tracks which connections' changes have yet to reach Kafka. The frontend's lock guards it.
type changeLog struct {
	leasesDue wakeup.Trigger
	now       func() time.Time

	// unsaved are the connections whose changes go into the next write. One may be there several times.
	unsaved []*connection
	// version counts the saves that have been asked for, and savedVersion is the last of them that Kafka has.
	version      int64
	savedVersion int64
}

// saveLocked has a connection's changes written soon.
func (l *changeLog) saveLocked(c *connection) {
	l.unsaved = append(l.unsaved, c)
	l.version++
	l.leasesDue.Fire()
}

// renewLocked has a connection's changes written again, if it has any. Nobody waits for that.
func (l *changeLog) renewLocked(c *connection) {
	if c.changes != nil {
		l.unsaved = append(l.unsaved, c)
	}
}

// versionOfLocked returns a version that includes all of a connection's changes so far.
func (l *changeLog) versionOfLocked(c *connection) int64 {
	if c.changes == nil {
		return 0
	}
	return l.version
}

func (l *changeLog) isSavedLocked(version int64) bool { return l.savedVersion >= version }

// takeLocked adds the unsaved changes to a batch, and returns the version that is saved once the batch is written.
func (l *changeLog) takeLocked(items *keyed.Batch) (version int64) {
	taken := make(map[*connection]bool)
	for _, c := range l.unsaved {
		if taken[c] {
			continue
		}
		taken[c] = true
		data, _ := validate.Marshal(c.changes) // Strings and booleans always marshal.
		event := liveproto.Event{Topic: changesTopic(c.token), Data: string(data), Time: l.now().UnixNano()}
		items.Add(event.Topic, keyed.Origin{}, event.Append(nil))
	}
	l.unsaved = nil
	return l.version
}

func (l *changeLog) markSavedLocked(version int64) { l.savedVersion = version }

func changesTopic(token string) string { return liveproto.ConnectionPrefix + token }

// loadChanges returns the changes of an earlier connection, or [liveproto.ErrGone] if the history no longer has them.
//
// The token may be another member's, or from a time when the viewer was allowed more. So it leaves out the topics that
// the viewer may not hear. A nil viewer may hear all.
func loadChanges(
	ctx context.Context, dispatchers *dispatcherClient, token string, viewer *auth.Viewer,
) (changes map[string]bool, _ error) {
	saved, err := dispatchers.history(ctx, []string{changesTopic(token)}, func(request *liveproto.Request) bool {
		request.Since = liveproto.SinceEver
		return true
	})
	if err != nil {
		return nil, err
	}
	versions := slices.Concat(saved...)
	if len(versions) == 0 {
		return nil, liveproto.ErrGone
	}
	latest, _ := liveproto.ReadEvent(versions[len(versions)-1].Item) // Nothing else gets into a history.
	if err := json.Unmarshal([]byte(latest.Data), &changes); err != nil {
		return nil, err
	}
	maps.DeleteFunc(changes, func(name string, _ bool) bool { return viewer.CheckHears("", name) != nil })
	return changes, nil
}

// withChanges applies changes to a list of topics, in place, as far as the limit on topics allows.
func withChanges(topics []string, changes map[string]bool) []string {
	topics = slices.DeleteFunc(topics, func(name string) bool {
		_, changed := changes[name]
		return changed
	})
	for name, added := range changes {
		if added && len(topics) < maxTopics {
			topics = append(topics, name)
		}
	}
	return topics
}
