package api

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"unicode/utf8"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// maxBodyBytes is the limit on a request's body.
const maxBodyBytes = 32 << 20

// ReadBody returns a request's body, which must be within the limits of size and time.
func ReadBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, NewProblem(http.StatusUnsupportedMediaType,
			"Content-Encoding %q is not supported; send the body as it is", encoding)
	}
	if r.ContentLength > maxBodyBytes {
		return nil, bodyTooLarge(maxBodyBytes)
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if err != nil {
		return nil, bodyProblem(err)
	}
	return body, nil
}

// bodyProblem tells the client why its body could not be read.
func bodyProblem(err error) error {
	// The limit that was met may be a viewer's, which is lower than maxBodyBytes.
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return bodyTooLarge(tooLarge.Limit)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return NewProblem(http.StatusRequestTimeout, "the body did not arrive within the server's --request-timeout")
	}
	return NewProblem(http.StatusBadRequest, "the body is cut short: %v", err)
}

func bodyTooLarge(limit int64) error {
	return NewProblem(http.StatusRequestEntityTooLarge, "the body has more than %d bytes; send it in parts", limit)
}

// Query returns a request's parameters. Unlike [url.URL.Query] it refuses a
// malformed one, where dropping it could drop a filter.
func Query(r *http.Request) (url.Values, error) {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, validate.Refuse("", "the query string is malformed: %v", err)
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
		return false, validate.Refuse(name, "want true or false")
	}
	return on, nil
}

// PathName returns an entity or an id from the request's path.
func PathName(r *http.Request, name string) (string, error) {
	value := r.PathValue(name)
	if !utf8.ValidString(value) {
		return "", validate.Refuse(name, "is not valid UTF-8")
	}
	return value, validate.CheckName(name, value)
}
