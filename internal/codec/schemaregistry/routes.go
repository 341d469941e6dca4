package schemaregistry

import (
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

// callTimeout bounds a call's wait for Kafka.
const callTimeout = 20 * time.Second

// A call is a request to one of the routes.
type call struct {
	// subject, version and id are the parts of the path. They are empty where the route has none.
	subject, version, id string
	body                 callBody
}

// A callBody has a schema or a level.
type callBody struct {
	sr.Schema
	Compatibility string `json:"compatibility"`
}

// An answerFunc returns what a route sends as JSON, or a [refusal].
type answerFunc func(context.Context, *call) (any, error)

// Register adds the part of Confluent's API that serializers call.
func (r *Registry) Register(mux *api.Mux) {
	for route, answer := range map[string]answerFunc{
		"GET /schemas/ids/{id}":                      r.reading((*state).getSchema),
		"GET /subjects":                              r.reading((*state).listSubjects),
		"POST /subjects/{subject}":                   r.reading((*state).lookUp),
		"GET /subjects/{subject}/versions":           r.reading((*state).listVersions),
		"POST /subjects/{subject}/versions":          r.postVersion,
		"GET /subjects/{subject}/versions/{version}": r.reading((*state).getVersion),
		"GET /config":                                r.reading((*state).getLevel),
		"GET /config/{subject}":                      r.reading((*state).getLevel),
		"PUT /config":                                r.putLevel,
		"PUT /config/{subject}":                      r.putLevel,

		"POST /compatibility/subjects/{subject}/versions/{version}": r.reading((*state).testCompatibility),
	} {
		mux.Handle(route, r.handler(answer))
	}
}

// reading makes a route of a function that only reads the state.
func (r *Registry) reading(answer func(*state, *call) (any, error)) answerFunc {
	return func(_ context.Context, c *call) (any, error) {
		r.mu.RLock()
		defer r.mu.RUnlock()
		return answer(r.state, c)
	}
}

func (r *Registry) handler(answer answerFunc) api.Handler {
	return func(w http.ResponseWriter, request *http.Request) error {
		body, err := api.ReadBody(w, request)
		if err != nil {
			return err
		}
		result, err := r.serve(request, body, answer)
		if refused, ok := errors.AsType[refusal](err); ok {
			api.WriteProblem(w, refused.Status, refused)
			return nil
		}
		if err != nil {
			return err
		}
		api.WriteJSON(w, http.StatusOK, result)
		return nil
	}
}

// serve catches up with the topic first. A client that has registered on one node may ask another at once.
func (r *Registry) serve(request *http.Request, body []byte, answer answerFunc) (any, error) {
	c, err := parseCall(request, body)
	if err != nil {
		return nil, refuse(invalidCall, "%v", err)
	}
	ctx, cancel := context.WithTimeout(request.Context(), callTimeout)
	defer cancel()
	if err := r.mirror.Sync(ctx); err != nil {
		return nil, refuseUnreachable(err)
	}
	return answer(ctx, c)
}

func parseCall(request *http.Request, body []byte) (*call, error) {
	c := &call{
		subject: request.PathValue("subject"),
		version: request.PathValue("version"),
		id:      request.PathValue("id"),
	}
	if err := validate.CheckRecordSize(len(body)); err != nil {
		return nil, err
	}
	if c.subject != "" {
		if err := validate.CheckTopic("subject", c.subject); err != nil {
			return nil, err
		}
	}
	if request.Method == http.MethodGet {
		return c, nil
	}
	return c, json.Unmarshal(body, &c.body)
}

func (r *Registry) postVersion(ctx context.Context, c *call) (any, error) {
	return r.register(ctx, c.subject, c.body.Schema)
}

func (r *Registry) putLevel(ctx context.Context, c *call) (any, error) {
	var level sr.CompatibilityLevel
	err := level.UnmarshalText([]byte(c.body.Compatibility))
	if err != nil || level == 0 {
		return nil, refuse(invalidLevel,
			"compatibility: want NONE, or BACKWARD, FORWARD or FULL with or without _TRANSITIVE")
	}
	if err := r.mirror.Write(ctx, levelKey+c.subject, []byte(level.String())); err != nil {
		return nil, refuseUnreachable(err)
	}
	return map[string]string{"compatibility": level.String()}, nil
}

func (st *state) getLevel(c *call) (any, error) {
	return map[string]string{"compatibilityLevel": st.level(c.subject).String()}, nil
}

func (st *state) getSchema(c *call) (any, error) {
	id, _ := strconv.Atoi(c.id) // What is not a number gives 0, which is no id.
	s := st.withID(id)
	if s == nil {
		return nil, refuse(noSchema, "no schema has the id %.20q", c.id)
	}
	return s.text, nil
}

func (st *state) listSubjects(*call) (any, error) {
	subjects := slices.AppendSeq([]string{}, maps.Keys(st.subjects)) // With none it is [], and not null.
	slices.Sort(subjects)
	return subjects, nil
}

func (st *state) listVersions(c *call) (any, error) {
	if err := st.checkSubject(c.subject); err != nil {
		return nil, err
	}
	var numbers []int
	for i := range st.subjects[c.subject] {
		numbers = append(numbers, i+1)
	}
	return numbers, nil
}

func (st *state) getVersion(c *call) (any, error) {
	number, err := st.versionNumber(c)
	if err != nil {
		return nil, err
	}
	return st.version(c.subject, number), nil
}

// lookUp finds the version of a subject that a schema is.
func (st *state) lookUp(c *call) (any, error) {
	if err := st.checkSubject(c.subject); err != nil {
		return nil, err
	}
	s, err := st.parse(c.body.Schema)
	if err != nil {
		return nil, err
	}
	found, ok := st.versionOf(c.subject, s)
	if !ok {
		return nil, refuse(noSchema, "the schema is no version of the subject %q", c.subject)
	}
	return found, nil
}

// testCompatibility tells whether a schema could follow the version that the path names.
func (st *state) testCompatibility(c *call) (any, error) {
	number, err := st.versionNumber(c)
	if err != nil {
		return nil, err
	}
	s, err := st.parse(c.body.Schema)
	if err != nil {
		return nil, err
	}
	if cause := checkCompatibility(st.level(c.subject), s, st.subjects[c.subject][:number]); cause != nil {
		return sr.CheckCompatibilityResult{Messages: []string{cause.Error()}}, nil
	}
	return sr.CheckCompatibilityResult{Is: true, Messages: []string{}}, nil
}

func (st *state) checkSubject(subject string) error {
	if st.subjects[subject] == nil {
		return refuse(noSubject, "there is no subject %q", subject)
	}
	return nil
}

// versionNumber returns the version that the path names.
func (st *state) versionNumber(c *call) (int, error) {
	if err := st.checkSubject(c.subject); err != nil {
		return 0, err
	}
	latest := len(st.subjects[c.subject])
	if c.version == "latest" || c.version == "-1" {
		return latest, nil
	}
	number, _ := strconv.Atoi(c.version) // What is not a number gives 0, which is no version.
	if number < 1 || number > latest {
		return 0, refuse(noVersion, "the subject has the versions 1 to %d", latest)
	}
	return number, nil
}
