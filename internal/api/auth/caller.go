// Package auth says who is calling, and what they may do.
//
// Back ends and operators present an API key, which has scopes. Viewers present a JWT, and act only as its member.
// Every route has a [Rule], and a node does not start with a route that has none.
//
// The check has two parts. The [Guard] decides what can be told from the route and its path, before the handler runs.
// What depends on the body or the query, such as the topic of an event, the handler asks of the [Viewer].
package auth

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
)

// A Viewer is a caller who has presented a token. The nil Viewer is any other
// caller whom the route's rule lets in, and its methods allow everything.
type Viewer struct {
	Member string
	// Country and Data are the viewer data that the token vouches for. Data is a compact JSON object, or empty.
	Country string
	Data    string
	Expires time.Time
	grants  Grants
}

// Grants are what a token allows beyond the member's own. Each is a name, or the start of one followed by *.
type Grants struct {
	// Topics are those that the member may subscribe to, and Publish those that they may publish to.
	Topics  []string `json:"topics,omitempty"`
	Publish []string `json:"publish,omitempty"`
	// About are the entities in whose timelines the member may file activities.
	About []string `json:"about,omitempty"`
	// Follow are the entities that the member may start to follow. Unlike the others, it allows all when it is nil.
	Follow []string `json:"follow,omitzero"`
}

// The topics with these prefixes are the ones that Tideline itself publishes to.
const (
	feedPrefix     = "feed:"
	presencePrefix = "presence:"
)

func granted(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		if prefix, isWildcard := strings.CutSuffix(pattern, "*"); isWildcard {
			return strings.HasPrefix(name, prefix)
		}
		return pattern == name
	})
}

type viewerKey struct{}

// ViewerOf returns the viewer who made a request, or nil if it was not one.
func ViewerOf(ctx context.Context) *Viewer {
	v, _ := ctx.Value(viewerKey{}).(*Viewer)
	return v
}

// Forbid returns the refusal of a caller who is known.
func Forbid(field, format string, args ...any) error {
	problem := api.NewProblem(http.StatusForbidden, format, args...)
	problem.Field = field
	return problem
}

// CheckSelf refuses a field that names another member.
func (v *Viewer) CheckSelf(field, member string) error {
	if v != nil && member != v.Member {
		return Forbid(field, "%s: the token is of %.80q, and can't act as %.80q", field, v.Member, member)
	}
	return nil
}

// CheckHears refuses a topic that the token doesn't name. No grant opens another member's feed.
func (v *Viewer) CheckHears(field, topic string) error {
	if v == nil || topic == feedPrefix+v.Member || topic == presencePrefix+v.Member {
		return nil
	}
	if !strings.HasPrefix(topic, feedPrefix) && granted(v.grants.Topics, topic) {
		return nil
	}
	return Forbid(field, "%s: the token does not allow the topic %.100q", field, topic)
}

// CheckPublishes refuses a topic that the token doesn't name, and those that Tideline itself publishes to.
func (v *Viewer) CheckPublishes(topic string) error {
	if v == nil {
		return nil
	}
	reserved := strings.HasPrefix(topic, feedPrefix) || strings.HasPrefix(topic, presencePrefix)
	if !reserved && granted(v.grants.Publish, topic) {
		return nil
	}
	return Forbid("topic", "topic: the token does not allow publishing to %.100q", topic)
}

// CheckAbout refuses an entity whose followers the token doesn't let the member reach.
func (v *Viewer) CheckAbout(entities []string) error {
	if v == nil {
		return nil
	}
	for _, entity := range entities {
		if entity != v.Member && !granted(v.grants.About, entity) {
			return Forbid("about", "about: the token does not allow %.80q", entity)
		}
	}
	return nil
}

// CheckFollows refuses an entity that the token doesn't let the member follow. This guards followers-only posts.
func (v *Viewer) CheckFollows(entity string) error {
	if v == nil || v.grants.Follow == nil || granted(v.grants.Follow, entity) {
		return nil
	}
	return Forbid("entity", "entity: the token does not allow following %.80q", entity)
}
