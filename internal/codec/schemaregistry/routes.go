package schemaregistry

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A refusal is a problem document that also has the two members that Confluent's clients read.
type refusal struct {
	*api.Problem
	Code    int    `json:"error_code"`
	Message string `json:"message"`
}

func refuse(status, code int, format string, args ...any) error {
	p := api.NewProblem(status, format, args...)
	return refusal{p, code, p.Detail}
}

func unreachable(err error) error {
	return refuse(http.StatusServiceUnavailable, 50001, "Kafka did not answer: %v", err)
}

// A version is one of a subject, as Confluent's API shows it.
type version struct {
	Subject string `json:"subject"`
	Version int    `json:"version"`
	ID      int    `json:"id"`
	sr.Schema
}

func (l *ledger) version(subject string, number int) version {
	s := l.subjects[subject][number-1]
	return version{subject, number, s.id, s.text}
}

// A call is a request with its body, which has a schema or a level.
type call struct {
	*http.Request
	subject string
	body    struct {
		sr.Schema
		Compatibility string `json:"compatibility"`
	}
}

// Register adds the part of Confluent's API that serializers call.
func (o *Own) Register(mux *api.Mux) {
	for route, answer := range map[string]func(*ledger, *call) (any, error){
		"GET /schemas/ids/{id}":                      (*ledger).getSchema,
		"GET /subjects":                              (*ledger).listSubjects,
		"POST /subjects/{subject}":                   (*ledger).lookUp,
		"GET /subjects/{subject}/versions":           (*ledger).listVersions,
		"GET /subjects/{subject}/versions/{version}": (*ledger).getVersion,
		"GET /config":                                (*ledger).getLevel,
		"GET /config/{subject}":                      (*ledger).getLevel,

		"POST /compatibility/subjects/{subject}/versions/{version}": (*ledger).tryOut,
	} {
		mux.Handle(route, o.serve(func(c *call) (v any, err error) {
			o.read(func() { v, err = answer(&o.ledger, c) })
			return v, err
		}))
	}
	mux.Handle("POST /subjects/{subject}/versions", o.serve(func(c *call) (any, error) { return o.register(c.Context(), c.subject, c.body.Schema) }))
	mux.Handle("PUT /config", o.serve(o.setLevel))
	mux.Handle("PUT /config/{subject}", o.serve(o.setLevel))
}

// serve answers from the latest state, whichever node made that.
func (o *Own) serve(answer func(*call) (any, error)) api.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := api.ReadBody(w, r)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(r.Context(), 20*time.Second)
		defer cancel()
		c := &call{Request: r.WithContext(ctx), subject: r.PathValue("subject")}
		var v any
		err = c.parse(body)
		if err != nil {
			err = refuse(http.StatusUnprocessableEntity, http.StatusUnprocessableEntity, "%v", err)
		} else if err = o.Sync(ctx); err != nil {
			err = unreachable(err)
		} else if v, err = answer(c); err == nil {
			api.WriteJSON(w, http.StatusOK, v)
		}
		if refused, ok := errors.AsType[refusal](err); ok {
			api.WriteProblem(w, refused.Status, refused)
			return nil
		}
		return err
	}
}

func (c *call) parse(body []byte) error {
	err := cmp.Or(validate.CheckRecordSize(len(body)), validate.CheckTopic("subject", cmp.Or(c.subject, "all")))
	if err == nil && c.Method != http.MethodGet {
		err = json.Unmarshal(body, &c.body)
	}
	return err
}

func (l *ledger) getSchema(c *call) (any, error) {
	id, _ := strconv.Atoi(c.PathValue("id"))
	if s := l.withID(id); s != nil {
		return s.text, nil
	}
	return nil, refuse(http.StatusNotFound, 40403, "no schema has the id %.20q", c.PathValue("id"))
}

func (l *ledger) listSubjects(*call) (any, error) {
	return append([]string{}, slices.Sorted(maps.Keys(l.subjects))...), nil
}

func (l *ledger) listVersions(c *call) (any, error) {
	var numbers []int
	for i := range l.subjects[c.subject] {
		numbers = append(numbers, i+1)
	}
	return numbers, l.checkSubject(c)
}

func (l *ledger) checkSubject(c *call) error {
	if l.subjects[c.subject] == nil {
		return refuse(http.StatusNotFound, 40401, "there is no subject %q", c.subject)
	}
	return nil
}

// number returns the version that the path names.
func (l *ledger) number(c *call) (int, error) {
	latest := len(l.subjects[c.subject])
	named := c.PathValue("version")
	if err := l.checkSubject(c); err != nil || named == "latest" || named == "-1" {
		return latest, err
	}
	n, _ := strconv.Atoi(named)
	if n < 1 || n > latest {
		return 0, refuse(http.StatusNotFound, 40402, "the subject has the versions 1 to %d", latest)
	}
	return n, nil
}

func (l *ledger) getVersion(c *call) (any, error) {
	n, err := l.number(c)
	if err != nil {
		return nil, err
	}
	return l.version(c.subject, n), nil
}

func (l *ledger) lookUp(c *call) (any, error) {
	s, err := l.parse(c.body.Schema)
	if err := cmp.Or(l.checkSubject(c), err); err != nil {
		return nil, err
	}
	if i := slices.Index(l.subjects[c.subject], s); i >= 0 {
		return l.version(c.subject, i+1), nil
	}
	return nil, refuse(http.StatusNotFound, 40403, "the schema is no version of the subject %q", c.subject)
}

func (l *ledger) tryOut(c *call) (any, error) {
	n, errVersion := l.number(c)
	s, err := l.parse(c.body.Schema)
	if err := cmp.Or(errVersion, err); err != nil {
		return nil, err
	}
	result := sr.CheckCompatibilityResult{Is: true, Messages: []string{}}
	if err := check(l.level(c.subject), s, l.subjects[c.subject][:n]); err != nil {
		result = sr.CheckCompatibilityResult{Messages: []string{err.Error()}}
	}
	return result, nil
}

func (l *ledger) getLevel(c *call) (any, error) {
	return map[string]string{"compatibilityLevel": l.level(c.subject).String()}, nil
}

func (o *Own) setLevel(c *call) (any, error) {
	var level sr.CompatibilityLevel
	if level.UnmarshalText([]byte(c.body.Compatibility)) != nil || level == 0 {
		return nil, refuse(http.StatusUnprocessableEntity, 42203, "compatibility: want NONE, or BACKWARD, FORWARD or FULL with or without _TRANSITIVE")
	}
	if err := o.Write(c.Context(), levelKey+c.subject, []byte(level.String())); err != nil {
		return nil, unreachable(err)
	}
	return map[string]string{"compatibility": level.String()}, nil
}
