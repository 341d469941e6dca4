package dispatch

import (
	"errors"
	"net/http"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

// Register adds the routes that frontends call.
func (d *Dispatcher) Register(mux *api.Mux) {
	mux.Handle("POST "+liveproto.StreamPath, d.stream)
	mux.Handle("POST "+liveproto.HistoryPath, d.history)
}

// at calls use with a partition's table, and turns its error into an answer.
func (d *Dispatcher) at(partition int32, use func(*table) error) error {
	err := errNotYet
	d.runner.With(partition, func(t *table) { err = use(t) })
	switch {
	case errors.Is(err, errNotYet):
		return api.NewProblem(http.StatusMisdirectedRequest, "%v", err)
	case errors.Is(err, liveproto.ErrGone):
		return api.NewProblem(http.StatusGone, "%v", err)
	}
	return err
}

func (d *Dispatcher) history(w http.ResponseWriter, r *http.Request) error {
	var ask liveproto.Request
	if err := api.ReadJSON(w, r, &ask); err != nil {
		return err
	}
	var frame liveproto.Frame
	err := d.at(ask.Partition, func(t *table) (err error) {
		frame.Events, err = t.missed(&ask)
		return err
	})
	if err == nil {
		_, _ = w.Write(frame.Append(nil)) // The frontend asks again.
	}
	return err
}

// stream sends a frame at least once a second, so that the frontend can tell quiet from dead.
func (d *Dispatcher) stream(w http.ResponseWriter, r *http.Request) error {
	var ask liveproto.Request
	if err := api.ReadJSON(w, r, &ask); err != nil {
		return err
	}
	var s *stream
	err := d.at(ask.Partition, func(t *table) (err error) {
		s, err = t.attach(ask.Frontend, ask.From)
		return err
	})
	if err != nil {
		return err
	}
	defer d.runner.With(ask.Partition, func(t *table) { t.detach(ask.Frontend, s) })
	out := http.NewResponseController(w)
	for ticker := time.Tick(time.Second); ; {
		var frame liveproto.Frame
		var ok bool
		d.runner.With(ask.Partition, func(t *table) { frame, ok = t.take(ask.Frontend, s) })
		if !ok {
			return nil
		}
		_ = out.SetWriteDeadline(time.Now().Add(10 * time.Second)) // Every protocol that we serve has it.
		if _, err := w.Write(frame.Append(nil)); err != nil || out.Flush() != nil {
			return nil
		}
		d.sent.Add(int64(len(frame.Events)))
		select {
		case <-s.wake:
		case <-ticker:
		case <-r.Context().Done():
			return nil
		}
	}
}
