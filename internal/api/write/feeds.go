package write

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// Register adds the routes that write what feeds are made from.
func (w *Writer) Register(mux *api.Mux) {
	for _, kind := range kinds.All() {
		mux.Handle(kind.Route(), w.serveBatches(batchRoute{
			topic:      kind.Topic(),
			prepare:    w.preparerOf(kind),
			returnsIDs: kind.Describe().GetsID(),
			canWait:    true,
		}))
	}
	mux.Handle("DELETE /v1/activities/{actor}/{id}", w.servePath(kinds.Activities, prepareDeletion))

	relations := map[string]schemas.Relation{
		"/v1/follows/{follower}/{entity}": schemas.Follows,
		"/v1/mutes/{follower}/{entity}":   schemas.Mutes,
		"/v1/blocks/{follower}/{entity}":  schemas.Blocks,
	}
	for path, relation := range relations {
		handler := w.servePath(kinds.Follows, func(r *http.Request) (prepared, error) {
			return prepareRelation(r, relation)
		})
		mux.Handle("PUT "+path, handler)
		mux.Handle("DELETE "+path, handler)
	}
	mux.Handle("POST /v1/sync", w.sync)
}

func (w *Writer) preparerOf(kind kinds.Kind) preparer {
	switch kind {
	case kinds.Activities:
		return w.prepareActivity
	case kinds.Follows:
		return prepareFollow
	case kinds.Features:
		return prepareFeatures
	}
	panic("nothing prepares records of the kind " + string(kind))
}

// servePath serves a route that has no body, because its method and its path say all of one record.
func (w *Writer) servePath(kind kinds.Kind, prepare func(*http.Request) (prepared, error)) api.Handler {
	return func(rw http.ResponseWriter, r *http.Request) error {
		wait, err := parseWaitOptions(r)
		if err != nil {
			return err
		}
		p, err := prepare(r)
		if err != nil {
			return err
		}
		if err := p.checkViewer(auth.ViewerOf(r.Context())); err != nil {
			return err
		}
		return w.writeOne(rw, r, kind.Topic(), p, wait)
	}
}

// prepareActivity fills in the id and the time here, so that the answer can name the id.
func (w *Writer) prepareActivity(data []byte, arrival time.Time) (prepared, error) {
	activity, err := validate.Activity(data, arrival)
	if err != nil {
		return prepared{}, err
	}
	if activity.ID == "" {
		activity.ID = strings.ToLower(rand.Text()[:20])
	}
	if activity.Time.IsZero() {
		activity.Time = arrival
	}
	p, err := encodeActivity(activity)
	if err != nil {
		return prepared{}, err
	}
	if len(p.value) > validate.MaxRecordBytes {
		return p, w.checkLargeActivitiesAllowed()
	}
	return p, nil
}

// checkLargeActivitiesAllowed refuses an activity that has outgrown the usual limit by being filled in, while a
// partitioner of the first release may run. That would make it a dead letter, after we had accepted it.
func (w *Writer) checkLargeActivitiesAllowed() error {
	what := fmt.Sprintf("an activity of more than %d bytes with its id, time and defaults", validate.MaxRecordBytes)
	if err := format.Require(w.config.Roster.FormatLevel(), format.Digests, what); err != nil {
		return validate.Refuse("", "%v", err)
	}
	return nil
}

func prepareDeletion(r *http.Request) (prepared, error) {
	actor, err := api.PathName(r, "actor")
	if err != nil {
		return prepared{}, err
	}
	id, err := api.PathName(r, "id")
	if err != nil {
		return prepared{}, err
	}
	return encodeActivity(schemas.Activity{Actor: actor, ID: id, Deleted: true})
}

// encodeActivity does not use [encode], since an activity has a limit of its own on its size.
func encodeActivity(activity schemas.Activity) (prepared, error) {
	value, err := validate.Marshal(activity)
	if err != nil {
		return prepared{}, err
	}
	if err := validate.CheckActivitySize(&activity, len(value)); err != nil {
		return prepared{}, err
	}
	authorize := func(viewer *auth.Viewer) error {
		if err := viewer.CheckSelf("actor", activity.Actor); err != nil {
			return err
		}
		return viewer.CheckAbout(activity.About)
	}
	key := jsonKey("actor", activity.Actor, "id", activity.ID)
	return prepared{key: key, value: value, id: activity.ID, authorize: authorize}, nil
}

func prepareFollow(data []byte, _ time.Time) (prepared, error) {
	follow, err := validate.Follow(data)
	if err != nil {
		return prepared{}, err
	}
	return encodeFollow(follow)
}

// prepareRelation starts a relation for PUT, and ends it for DELETE.
func prepareRelation(r *http.Request, relation schemas.Relation) (prepared, error) {
	follower, err := api.PathName(r, "follower")
	if err != nil {
		return prepared{}, err
	}
	entity, err := api.PathName(r, "entity")
	if err != nil {
		return prepared{}, err
	}
	deleted := r.Method == http.MethodDelete
	return encodeFollow(schemas.Follow{Follower: follower, Entity: entity, Relation: relation, Deleted: deleted})
}

func encodeFollow(follow schemas.Follow) (prepared, error) {
	key := jsonKey("follower", follow.Follower, "entity", follow.Entity, "relation", string(follow.Relation))
	p, err := encode(key, follow)
	if err != nil {
		return prepared{}, err
	}
	p.authorize = func(viewer *auth.Viewer) error {
		if err := viewer.CheckSelf("follower", follow.Follower); err != nil {
			return err
		}
		// Only the start of a follow shows a viewer more. They may mute, block and unfollow anyone.
		if follow.Deleted || follow.Relation != schemas.Follows {
			return nil
		}
		return viewer.CheckFollows(follow.Entity)
	}
	return p, nil
}

func prepareFeatures(data []byte, _ time.Time) (prepared, error) {
	features, err := validate.Features(data)
	if err != nil {
		return prepared{}, err
	}
	return encode(jsonKey("entity", features.Entity, "id", features.ID), features)
}
