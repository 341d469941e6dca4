package dispatch

import (
	"errors"
	"net/http"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

const (
	// frameEvery is the longest time between two frames of a stream, by which a frontend tells quiet from dead.
	frameEvery = time.Second
	// frameTimeout is how long a frontend has to take a frame.
	frameTimeout = 10 * time.Second
)

// Register adds the routes that frontends call.
func (d *Dispatcher) Register(mux *api.Mux) {
	mux.Handle("POST "+liveproto.StreamPath, d.serveStream)
	mux.Handle("POST "+liveproto.HistoryPath, d.serveHistory)
}

// withTable calls use with a partition's table, under its lock, and turns the error into an answer.
func (d *Dispatcher) withTable(partition int32, use func(*table) error) error {
	err := errNotYet // That also goes for a partition that is not here, or is being restored.
	d.runner.With(partition, func(t *table) { err = use(t) })
	switch {
	case errors.Is(err, errNotYet):
		return api.NewProblem(http.StatusMisdirectedRequest, "%v", err)
	case errors.Is(err, liveproto.ErrGone):
		return api.NewProblem(http.StatusGone, "%v", err)
	}
	return err
}

func (d *Dispatcher) serveHistory(w http.ResponseWriter, r *http.Request) error {
	var request liveproto.Request
	if err := api.ReadJSON(w, r, &request); err != nil {
		return err
	}
	var frame liveproto.Frame
	err := d.withTable(request.Partition, func(t *table) (err error) {
		frame.Events, err = t.missed(&request)
		return err
	})
	if err != nil {
		return err
	}
	_, _ = w.Write(frame.Append(nil)) // If this fails, the frontend asks again.
	return nil
}

// serveStream sends frames until the frontend leaves, the stream ends or the partition moves. None of those is an
// error: the frontend calls the partition's owner again.
func (d *Dispatcher) serveStream(w http.ResponseWriter, r *http.Request) error {
	var request liveproto.Request
	if err := api.ReadJSON(w, r, &request); err != nil {
		return err
	}
	var s *stream
	err := d.withTable(request.Partition, func(t *table) (err error) {
		s, err = t.attach(request.Frontend, request.From)
		return err
	})
	if err != nil {
		return err
	}
	defer d.runner.With(request.Partition, func(t *table) { t.detach(request.Frontend, s) })

	out := http.NewResponseController(w)
	ticks := time.Tick(frameEvery)
	for {
		frame, ok := d.nextFrame(&request, s)
		if !ok {
			return nil
		}
		if err := writeFrame(w, out, &frame); err != nil {
			return nil
		}
		d.sent.Add(int64(len(frame.Events)))
		select {
		case <-s.wake:
		case <-ticks:
		case <-r.Context().Done():
			return nil
		}
	}
}

// nextFrame reports false if the stream has ended, or its partition is no longer here.
func (d *Dispatcher) nextFrame(request *liveproto.Request, s *stream) (frame liveproto.Frame, ok bool) {
	d.runner.With(request.Partition, func(t *table) { frame, ok = t.take(request.Frontend, s) })
	return frame, ok
}

func writeFrame(w http.ResponseWriter, out *http.ResponseController, frame *liveproto.Frame) error {
	_ = out.SetWriteDeadline(time.Now().Add(frameTimeout)) // Every protocol that we serve has it.
	if _, err := w.Write(frame.Append(nil)); err != nil {
		return err
	}
	return out.Flush()
}
