package broker

import (
	"context"
	"maps"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	defaultLimit = 20
	maxLimit     = 200
	maxVerbs     = 100
)

// A request is what a client asks for, checked. It belongs to the goroutine that serves it.
type request struct {
	query query.Request
	// followed says that the entities are those that the viewer follows.
	followed bool
	// timeline says that this is one entity's page, which no experiment ranks.
	timeline bool
	// namedModel is the model that the request names, if any.
	namedModel string
	// filter is the source of the query's Filter.
	filter string
	cursor cursor
}

func parseFeed(_ http.ResponseWriter, r *http.Request) (*request, error) {
	req, viewer, err := parseGet(r, "viewer")
	if err != nil {
		return nil, err
	}
	if req.query.Viewer.ID != "" && req.query.Viewer.ID != viewer {
		return nil, validate.Refuse("viewer", "names another viewer than the path does")
	}
	req.query.Viewer.ID = viewer
	req.followed = true
	return req, nil
}

func parseTimeline(_ http.ResponseWriter, r *http.Request) (*request, error) {
	req, name, err := parseGet(r, "entity")
	if err != nil {
		return nil, err
	}
	req.query.Entities = entity.NewSet(name)
	req.timeline = true
	return req, nil
}

var (
	queryLists   = []string{"entities", "verbs"}
	querySingles = []string{
		"viewer", "country", "limit", "cursor", "since", "until", "filter", "model", "affinity", "explain",
	}
)

// parseQuery takes its parameters from the body and, where that is silent, from the URL.
func parseQuery(w http.ResponseWriter, r *http.Request) (*request, error) {
	values, err := api.Query(r)
	if err != nil {
		return nil, err
	}
	body, err := api.ReadBody(w, r)
	if err != nil {
		return nil, err
	}
	given, err := validate.Query(body, querySingles, queryLists, maxEntities)
	if err != nil {
		return nil, err
	}
	verbs := splitVerbs(values)
	if given.Has("verbs") {
		verbs = given["verbs"]
	}
	maps.Copy(values, given)
	req, err := parseParameters(values, verbs)
	if err != nil {
		return nil, err
	}
	req.query.Entities = entity.NewSet(given["entities"]...)
	req.followed = !given.Has("entities")
	if req.followed && req.query.Viewer.ID == "" && auth.ViewerOf(r.Context()) == nil {
		return nil, validate.Refuse("entities", "is required, unless viewer has an id whose follows stand in for it")
	}
	return req, nil
}

// parseModeratorsQuery is for a route that only the scope admin reaches.
func parseModeratorsQuery(w http.ResponseWriter, r *http.Request) (*request, error) {
	req, err := parseQuery(w, r)
	if err != nil {
		return nil, err
	}
	req.query.Viewer.SeesAll = true
	return req, nil
}

// parseGet also returns the name that the path has.
func parseGet(r *http.Request, pathParameter string) (_ *request, name string, _ error) {
	name, err := api.PathName(r, pathParameter)
	if err != nil {
		return nil, "", err
	}
	values, err := api.Query(r)
	if err != nil {
		return nil, "", err
	}
	req, err := parseParameters(values, splitVerbs(values))
	return req, name, err
}

func splitVerbs(values url.Values) (verbs []string) {
	for _, list := range values["verbs"] {
		for verb := range strings.SplitSeq(list, ",") {
			verb = strings.TrimSpace(verb)
			if verb != "" {
				verbs = append(verbs, verb)
			}
		}
	}
	return verbs
}

// parseParameters reads what all routes take.
func parseParameters(values url.Values, verbs []string) (_ *request, err error) {
	if len(verbs) > maxVerbs {
		return nil, validate.Refuse("verbs", "has more than %d items", maxVerbs)
	}
	req := &request{query: query.Request{Verbs: verbs}, namedModel: values.Get("model"), cursor: newCursor()}
	req.query.Limit, err = parseLimit(values.Get("limit"))
	if err != nil {
		return nil, err
	}
	req.query.Since, err = parseBound(values, "since", math.MinInt64)
	if err != nil {
		return nil, err
	}
	req.query.Before.Time, err = parseBound(values, "until", entry.End.Time)
	if err != nil {
		return nil, err
	}
	if s := values.Get("cursor"); s != "" {
		req.cursor, req.query.Seen, err = decodeCursor(s)
		if err != nil {
			return nil, err
		}
	}
	if err := req.parseRanking(values); err != nil {
		return nil, err
	}
	req.query.Viewer, err = parseViewer(values)
	return req, err
}

func (req *request) parseRanking(values url.Values) (err error) {
	if len(values["filter"]) > 1 { // To take one and drop the other would show too much.
		return validate.Refuse("filter", "is given twice; join the two with &&")
	}
	req.filter = values.Get("filter")
	if s := values.Get("affinity"); s != "" {
		req.query.Affinity, err = validate.Affinity([]byte(s), maxEntities)
		if err != nil {
			return err
		}
	}
	req.query.Explain, err = api.Flag(values, "explain")
	return err
}

// compileFilter is not part of parsing because it can take a while, and so has to count among the running queries.
func (req *request) compileFilter(ctx context.Context) (err error) {
	if req.filter == "" {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	req.query.Filter, err = expr.CachedFilter(req.filter)
	if err != nil {
		return validate.Refuse("filter", "%v", err)
	}
	return nil
}

func parseLimit(text string) (int, error) {
	if text == "" {
		return defaultLimit, nil
	}
	limit, err := strconv.Atoi(text)
	if err != nil || limit < 1 || limit > maxLimit {
		return 0, validate.Refuse("limit", "want a whole number from 1 to %d", maxLimit)
	}
	return limit, nil
}

// parseBound returns a parameter that is a time, in Unix nanoseconds.
func parseBound(values url.Values, name string, absent int64) (int64, error) {
	s := values.Get(name)
	if s == "" {
		return absent, nil
	}
	// A "+" that was not escaped arrives as a space.
	t, err := validate.ParseTime(strings.ReplaceAll(s, " ", "+"))
	if err != nil {
		return 0, validate.Refuse(name, "%v", err)
	}
	return t.UnixNano(), nil
}
