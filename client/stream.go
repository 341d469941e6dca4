package client

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/tideline-feed/tideline/schemas"
)

// Publish returns once Kafka has an event.
func (c *Client) Publish(ctx context.Context, e schemas.Event) error {
	path := "/v1/topics/" + url.PathEscape(e.Topic) + "/events?ephemeral=" + strconv.FormatBool(e.Ephemeral)
	return c.Do(ctx, http.MethodPost, path, e.Data, nil)
}

// Presence returns the state of up to 1,000 members.
func (c *Client) Presence(ctx context.Context, members ...string) (map[string]schemas.Presence, error) {
	var answer struct {
		Members map[string]schemas.Presence `json:"members"`
	}
	err := c.Do(ctx, http.MethodGet, "/v1/presence?"+url.Values{"member": members}.Encode(), nil, &answer)
	return answer.Members, err
}

// A Subscription asks for a stream.
type Subscription struct {
	Topics []string
	// Member, if not empty, is online while the stream is open.
	Member string
	// LastID is the ID of the last message of an earlier stream, to go on from.
	LastID string
}

// A Message is something that a stream has brought.
type Message struct {
	Kind MessageKind
	ID   string
	// Topic and Data are those of an [Event].
	Topic string
	Data  json.RawMessage
	// Connection is set if the kind is [Connected]. It is the id by which topics are added and removed.
	Connection string
}

// A MessageKind says what a message is.
type MessageKind string

const (
	// Connected comes once the subscriptions are live, and again after each reconnect.
	Connected MessageKind = "connected"
	// Event is one that was published.
	Event MessageKind = ""
	// Reset says that events have been missed for good, so what was built from them should be read afresh.
	Reset MessageKind = "reset"
)

// Stream yields messages until the context ends or the server refuses the
// subscription. It reconnects by itself, and then gets what it has missed.
func (c *Client) Stream(ctx context.Context, s Subscription) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		r := &streamReader{lastID: s.LastID, retry: time.Second, yield: yield}
		values := url.Values{"topic": s.Topics, "member": {s.Member}}
		for {
			err := c.stream(ctx, "/v1/stream?"+values.Encode(), r)
			if isFinal(err) {
				yield(Message{}, err)
				return
			}
			if r.stopped {
				return
			}
			select {
			case <-ctx.Done():
				yield(Message{}, ctx.Err())
				return
			case <-time.After(r.retry):
			}
		}
	}
}

// isFinal reports whether an error is a refusal that another try would get too.
func isFinal(err error) bool {
	refusal, ok := errors.AsType[*Error](err)
	return ok && refusal.Status < http.StatusInternalServerError && refusal.Status != http.StatusTooManyRequests
}

// maxSilence is how long a connection may bring nothing before it is taken for dead. That is three keep-alives.
const maxSilence = 35 * time.Second

// stream reads from one connection, until that ends or the caller stops.
func (c *Client) stream(ctx context.Context, path string, r *streamReader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.watchdog = time.AfterFunc(maxSilence, cancel)
	defer r.watchdog.Stop()
	response, err := c.send(ctx, http.MethodGet, path, nil, http.Header{"Last-Event-Id": {r.lastID}})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return decodeAnswer(response, nil)
	}
	return r.read(bufio.NewReader(response.Body))
}

// A streamReader carries a stream from one connection to the next. It belongs to the goroutine that ranges over it.
type streamReader struct {
	lastID string
	// retry is the pause before a reconnect, which the server sets.
	retry time.Duration
	// watchdog ends the present connection after maxSilence.
	watchdog *time.Timer
	yield    func(Message, error) bool
	// stopped is set once yield has returned false.
	stopped bool
}

// read takes Server-sent events as Tideline writes them: with LF, and one line of data each.
func (r *streamReader) read(in *bufio.Reader) error {
	var message Message
	var data []byte
	for !r.stopped {
		r.watchdog.Reset(maxSilence)
		line, err := in.ReadBytes('\n')
		if err != nil {
			return err
		}
		line = line[:len(line)-1]
		if len(line) == 0 { // This ends an event.
			if err := r.dispatch(message, data); err != nil {
				return err
			}
			message = Message{}
			data = nil
			continue
		}
		name, value, _ := bytes.Cut(line, []byte(": "))
		switch string(name) {
		case "event":
			message.Kind = MessageKind(value)
		case "id":
			message.ID = string(value)
		case "data":
			data = value
		case "retry":
			if millis, err := strconv.Atoi(string(value)); err == nil {
				r.retry = time.Duration(millis) * time.Millisecond
			}
		}
	}
	return nil
}

// dispatch yields an event that has data. One with none only moves the place from which a reconnect goes on.
func (r *streamReader) dispatch(m Message, data []byte) error {
	if data != nil {
		var fields struct {
			ID, Topic string
			Data      json.RawMessage
		}
		if err := json.Unmarshal(data, &fields); err != nil {
			return err
		}
		m.Connection = fields.ID
		m.Topic = fields.Topic
		m.Data = fields.Data
		r.watchdog.Stop() // The caller may take its time.
		r.stopped = !r.yield(m, nil)
	}
	if m.ID != "" {
		r.lastID = m.ID
	}
	return nil
}
