package realtime

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// streamHandler returns the handler of a route that opens streams in one protocol.
func streamHandler(protocol transport.Protocol, opener *opener, writers *writers) api.Handler {
	shared := &encoder{protocol: protocol}
	return func(w http.ResponseWriter, r *http.Request) error {
		request, err := parseStreamRequest(r)
		if err != nil {
			return err
		}
		c := request.newConnection(shared)
		greeting, err := opener.join(r.Context(), c, request)
		if err != nil {
			opener.registry.close(c, reasonFailed)
			return protocol.Refuse(w, err, isTemporary(err))
		}
		conn, err := protocol.Accept(w, r, greeting[0])
		if err != nil {
			opener.registry.close(c, reasonFailed)
			return err
		}
		opener.registry.open(c, conn, greeting)
		if !conn.IsSocket() {
			writers.serveResponse(c, conn.Response)
		}
		return nil
	}
}

// isTemporary reports whether a stream that could not be joined is worth asking for again. It is, unless it is beyond
// one of the limits on a viewer.
func isTemporary(err error) bool {
	problem, ok := errors.AsType[*api.Problem](err)
	if !ok {
		return true
	}
	return problem != errTooManyStreams && problem.Status != http.StatusUnprocessableEntity
}

// A streamRequest is what a client asks of a stream. It belongs to the request's handler.
type streamRequest struct {
	// topics has no name twice.
	topics []string
	// lastID is empty unless the client is reconnecting.
	lastID  string
	member  string
	country string
	viewer  *auth.Viewer
}

func parseStreamRequest(r *http.Request) (*streamRequest, error) {
	values, err := api.Query(r)
	if err != nil {
		return nil, err
	}
	// What the connection retains is cloned, or it would keep the request's whole URL in memory.
	request := &streamRequest{
		topics: distinct(values["topic"]),
		lastID: cmp.Or(r.Header.Get("Last-Event-ID"), values.Get("last_event_id")),
		member: strings.Clone(values.Get("member")),
	}
	if len(request.topics) > maxTopics {
		return nil, validate.Refuse("topic", "is given more than %d times", maxTopics)
	}
	for _, name := range request.topics {
		if err := validate.CheckTopic("topic", name); err != nil {
			return nil, err
		}
	}
	if values.Has("country") {
		request.country, err = validate.Country("country", strings.Clone(values.Get("country")))
		if err != nil {
			return nil, err
		}
	}
	if request.member != "" {
		if err := validate.CheckMember(request.member); err != nil {
			return nil, err
		}
	}
	if viewer := auth.ViewerOf(r.Context()); viewer != nil {
		if err := request.restrictTo(viewer); err != nil {
			return nil, err
		}
	}
	return request, nil
}

// restrictTo holds a viewer's own stream to what their credentials say.
func (r *streamRequest) restrictTo(viewer *auth.Viewer) error {
	if r.country != "" {
		return auth.Forbid("country", "country: a viewer can't choose their own")
	}
	if err := viewer.CheckSelf("member", cmp.Or(r.member, viewer.Member)); err != nil {
		return err
	}
	for _, name := range r.topics {
		if err := viewer.CheckHears("topic", name); err != nil {
			return err
		}
	}
	r.viewer = viewer
	r.member = viewer.Member
	r.country = viewer.Country
	return nil
}

func (r *streamRequest) newConnection(e *encoder) *connection {
	return &connection{encoder: e, token: eventid.NewToken(), viewer: r.viewer, member: r.member, country: r.country}
}

// distinct returns a sorted copy of some names, with each once.
func distinct(names []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(names)))
}
