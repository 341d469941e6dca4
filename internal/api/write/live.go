package write

import (
	"cmp"
	"net/http"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// RegisterLive adds the routes that write to the pipelines. They answer once Kafka has the records.
func (w *Writer) RegisterLive(mux *api.Mux) {
	mux.Handle("POST /v1/topics/{topic}/events", w.publish)
	mux.Handle("POST /v1/heartbeats", w.post(kafka.Heartbeats, prepareHeartbeat))
	mux.Handle("POST /v1/tracking", w.post(kafka.Tracking, prepareTracking))
	mux.Handle("PUT /v1/presence/{member}/hidden", w.hide)
	mux.Handle("DELETE /v1/presence/{member}/hidden", w.hide)
}

func (w *Writer) publish(rw http.ResponseWriter, r *http.Request) error {
	values, errQuery := api.Query(r)
	ephemeral, errFlag := api.Flag(values, "ephemeral")
	e := schemas.Event{Topic: r.PathValue("topic"), Ephemeral: ephemeral}
	if err := cmp.Or(errQuery, errFlag, validate.CheckTopic("topic", e.Topic), auth.ViewerOf(r.Context()).CheckPublishes(e.Topic)); err != nil {
		return err
	}
	body, err := api.ReadBody(rw, r)
	if err == nil {
		e.Data, err = validate.EventData("", body)
	}
	if err != nil {
		return err
	}
	// The key is the bare topic, as a producer would set it, so that its events and these keep one order.
	return w.writeOne(rw, r, kafka.Events, e.Topic, e)
}

func (w *Writer) hide(rw http.ResponseWriter, r *http.Request) error {
	h := schemas.Heartbeat{Member: r.PathValue("member"), Hidden: new(r.Method == http.MethodPut)}
	if err := validate.CheckMember(h.Member); err != nil {
		return err
	}
	return w.writeOne(rw, r, kafka.Heartbeats, h.Member, h)
}

func (w *Writer) writeOne(rw http.ResponseWriter, r *http.Request, topic, key string, v any) error {
	p, err := encode(v)
	p.key = []byte(key)
	if err != nil {
		return err
	}
	return w.answerOne(rw, r, topic, p, waiting{})
}

func prepareHeartbeat(data []byte, _ time.Time) (prepared, error) {
	h, err := validate.Heartbeat(data)
	p, errEncode := encode(h)
	p.key = []byte(h.Member)
	p.allowed = func(v *auth.Viewer) error { return v.CheckSelf("member", h.Member) }
	return p, cmp.Or(err, errEncode)
}

func prepareTracking(data []byte, arrival time.Time) (prepared, error) {
	t, err := validate.Tracking(data)
	t.Time = cmp.Or(t.Time, arrival)
	p, errEncode := encode(t, "flow", t.Flow, "key", t.Key)
	return p, cmp.Or(err, errEncode)
}
