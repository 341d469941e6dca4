package web

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/tideline-feed/tideline/internal/input"
)

const (
	// MaxBodyBytes is the limit on a request's body.
	MaxBodyBytes = 32 << 20
	bodyTimeout  = time.Minute
)

// ReadBody returns a request's body, which must be within the limits of size and time.
func ReadBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	tooLarge := NewProblem(http.StatusRequestEntityTooLarge, "the body has more than %d bytes; send it in parts", MaxBodyBytes)
	if r.ContentLength > MaxBodyBytes {
		return nil, tooLarge
	}
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, NewProblem(http.StatusUnsupportedMediaType, "Content-Encoding %q is not supported; send the body as it is", encoding)
	}
	controller := http.NewResponseController(w)
	_ = controller.SetReadDeadline(time.Now().Add(bodyTimeout)) // It fails only for a writer that has no connection.
	body, err := io.ReadAll(io.LimitReader(r.Body, MaxBodyBytes+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, NewProblem(http.StatusRequestTimeout, "the body did not arrive within %v", bodyTimeout)
	case err != nil:
		return nil, NewProblem(http.StatusBadRequest, "the body is cut short: %v", err)
	case len(body) > MaxBodyBytes:
		return nil, tooLarge
	}
	_ = controller.SetReadDeadline(time.Time{}) // Left in place, it would cancel a request that waits.
	return body, nil
}

// Query returns a request's parameters. Unlike [url.URL.Query] it refuses a
// malformed one, where dropping it could drop a filter.
func Query(r *http.Request) (url.Values, error) {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, input.Refuse("", "the query string is malformed: %v", err)
	}
	return values, nil
}

// Flag reads a parameter that is true or false. With no value it is true.
func Flag(values url.Values, name string) (bool, error) {
	if values.Get(name) == "" {
		return values.Has(name), nil
	}
	on, err := strconv.ParseBool(values.Get(name))
	if err != nil {
		return false, input.Refuse(name, "want true or false")
	}
	return on, nil
}

// PathName returns an entity or an id from the request's path.
func PathName(r *http.Request, name string) (string, error) {
	value := r.PathValue(name)
	if !utf8.ValidString(value) {
		return "", input.Refuse(name, "is not valid UTF-8")
	}
	return value, input.CheckName(name, value)
}
