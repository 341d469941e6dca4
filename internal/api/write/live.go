package write

import (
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
	mux.Handle("POST /v1/heartbeats", w.serveBatches(batchRoute{topic: kafka.Heartbeats, prepare: prepareHeartbeat}))
	mux.Handle("POST /v1/tracking", w.serveBatches(batchRoute{topic: kafka.Tracking, prepare: prepareTracking}))
	mux.Handle("PUT /v1/presence/{member}/hidden", w.setHidden)
	mux.Handle("DELETE /v1/presence/{member}/hidden", w.setHidden)
}

func (w *Writer) publish(rw http.ResponseWriter, r *http.Request) error {
	event, err := readEvent(rw, r)
	if err != nil {
		return err
	}
	// The key is the bare topic, as a producer would set it, so that its events and these keep one order.
	p, err := encode([]byte(event.Topic), event)
	if err != nil {
		return err
	}
	return w.writeOne(rw, r, kafka.Events, p, waitOptions{})
}

// readEvent reads the body only once it knows that the caller may publish to the topic.
func readEvent(rw http.ResponseWriter, r *http.Request) (schemas.Event, error) {
	event := schemas.Event{Topic: r.PathValue("topic")}
	query, err := api.Query(r)
	if err != nil {
		return event, err
	}
	event.Ephemeral, err = api.Flag(query, "ephemeral")
	if err != nil {
		return event, err
	}
	if err := validate.CheckTopic("topic", event.Topic); err != nil {
		return event, err
	}
	if err := auth.ViewerOf(r.Context()).CheckPublishes(event.Topic); err != nil {
		return event, err
	}
	body, err := api.ReadBody(rw, r)
	if err != nil {
		return event, err
	}
	event.Data, err = validate.EventData("", body)
	return event, err
}

// setHidden hides a member's presence for PUT, and shows it for DELETE. The route's rule holds a viewer to their own.
func (w *Writer) setHidden(rw http.ResponseWriter, r *http.Request) error {
	member := r.PathValue("member")
	if err := validate.CheckMember(member); err != nil {
		return err
	}
	hidden := r.Method == http.MethodPut
	p, err := encode([]byte(member), schemas.Heartbeat{Member: member, Hidden: &hidden})
	if err != nil {
		return err
	}
	return w.writeOne(rw, r, kafka.Heartbeats, p, waitOptions{})
}

func prepareHeartbeat(data []byte, _ time.Time) (prepared, error) {
	heartbeat, err := validate.Heartbeat(data)
	if err != nil {
		return prepared{}, err
	}
	p, err := encode([]byte(heartbeat.Member), heartbeat)
	if err != nil {
		return prepared{}, err
	}
	p.authorize = func(viewer *auth.Viewer) error { return viewer.CheckSelf("member", heartbeat.Member) }
	return p, nil
}

func prepareTracking(data []byte, arrival time.Time) (prepared, error) {
	event, err := validate.Tracking(data)
	if err != nil {
		return prepared{}, err
	}
	if event.Time.IsZero() {
		event.Time = arrival
	}
	return encode(jsonKey("flow", event.Flow, "key", event.Key), event)
}
